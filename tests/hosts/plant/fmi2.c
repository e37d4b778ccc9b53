/* The plant behind the FMI 2 co-simulation interface. */
#include "fmi2Functions.h"
#include "plant.h"

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    char folder[2048];
    require(!strncmp(resources, "file://", 7));
    snprintf(folder, sizeof folder, "%s/", resources + 7);
    return new_plant(guid, folder, callbacks->logger, callbacks->componentEnvironment);
}

void fmi2FreeInstance(fmi2Component plant) { require(1), free(plant); }
fmi2Status fmi2Terminate(fmi2Component plant) { return terminate(plant); }

fmi2Status fmi2EnterInitializationMode(fmi2Component plant) {
    return move(plant, INSTANTIATED, INITIALISING);
}

fmi2Status fmi2ExitInitializationMode(fmi2Component plant) {
    return move(plant, INITIALISING, STEPPING);
}

fmi2Status fmi2SetupExperiment(fmi2Component plant, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    set(plant, CLOCK, start);
    return set(plant, STOP_TIME, has_stop ? stop : INFINITY);
}

fmi2Status fmi2DoStep(fmi2Component instance, fmi2Real time, fmi2Real step, fmi2Boolean final) {
    Plant *plant = instance;
    int fault = advance(plant, time, step);
    if (fault == FATAL) return fmi2Fatal;
    if (fault != ERROR) return plant->state == OVER ? fmi2Discard : fmi2OK;
    ((fmi2CallbackLogger)plant->logger)(plant->environment, "plant", fmi2Error, "error",
                                        "valve %d is stuck", 3);
    return fmi2Error;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component plant, const fmi2StatusKind kind, fmi2Boolean *value) {
    *value = get(plant, FAULT) != DISCARD;
    return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2GetRealStatus(fmi2Component plant, const fmi2StatusKind kind, fmi2Real *value) {
    *value = get(plant, CLOCK);
    return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2SetString(fmi2Component plant, const fmi2ValueReference references[], size_t count,
                         const fmi2String values[]) {
    return set(plant, LABEL_LENGTH, strlen(*values));
}

#define ACCESSORS(Type)                                                                   \
    fmi2Status fmi2Get##Type(fmi2Component plant, const fmi2ValueReference references[],  \
                             size_t count, fmi2##Type values[]) {                         \
        for (size_t i = 0; i < count; i++) values[i] = get(plant, references[i]);         \
        return fmi2OK;                                                                    \
    }                                                                                     \
    fmi2Status fmi2Set##Type(fmi2Component plant, const fmi2ValueReference references[],  \
                             size_t count, const fmi2##Type values[]) {                   \
        for (size_t i = 0; i < count; i++)                                                \
            if (set(plant, references[i], values[i])) return fmi2Error;                   \
        return fmi2OK;                                                                    \
    }

ACCESSORS(Real)
ACCESSORS(Integer)
ACCESSORS(Boolean)
