/* The plant behind the FMI 2 co-simulation interface. */
#include "fmi2Functions.h"
#include "plant.h"

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    return new_plant(callbacks->logger, callbacks->componentEnvironment);
}

void fmi2FreeInstance(fmi2Component plant) { free(plant); }
fmi2Status fmi2EnterInitializationMode(fmi2Component plant) { return fmi2OK; }
fmi2Status fmi2ExitInitializationMode(fmi2Component plant) { return fmi2OK; }
fmi2Status fmi2Terminate(fmi2Component plant) { return fmi2OK; }

fmi2Status fmi2SetupExperiment(fmi2Component plant, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    ((Plant *)plant)->value[CLOCK] = start;
    return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component instance, fmi2Real time, fmi2Real step, fmi2Boolean final) {
    Plant *plant = instance;
    int fault = advance(plant, time, step);
    if (fault != ERROR) return fault == STOP ? fmi2Discard : fmi2OK;
    ((fmi2CallbackLogger)plant->logger)(plant->environment, "plant", fmi2Error, "error",
                                        "valve %d is stuck", 3);
    return fmi2Error;
}

#define ACCESSORS(Type)                                                                       \
    fmi2Status fmi2Get##Type(fmi2Component plant, const fmi2ValueReference references[],      \
                             size_t count, fmi2##Type values[]) {                             \
        for (size_t i = 0; i < count; i++) values[i] = ((Plant *)plant)->value[references[i]]; \
        return fmi2OK;                                                                        \
    }                                                                                         \
    fmi2Status fmi2Set##Type(fmi2Component plant, const fmi2ValueReference references[],      \
                             size_t count, const fmi2##Type values[]) {                       \
        for (size_t i = 0; i < count; i++) ((Plant *)plant)->value[references[i]] = values[i]; \
        return fmi2OK;                                                                        \
    }

ACCESSORS(Real)
ACCESSORS(Integer)
ACCESSORS(Boolean)
