/* The plant behind the FMI 3 co-simulation interface. */
#include "fmi3Functions.h"
#include "plant.h"

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources,
                                         fmi3Boolean visible, fmi3Boolean logging,
                                         fmi3Boolean event_mode, fmi3Boolean early_return,
                                         const fmi3ValueReference intermediate[], size_t count,
                                         fmi3InstanceEnvironment environment,
                                         fmi3LogMessageCallback logger,
                                         fmi3IntermediateUpdateCallback update) {
    return new_plant(logger, environment);
}

void fmi3FreeInstance(fmi3Instance plant) { free(plant); }
fmi3Status fmi3ExitInitializationMode(fmi3Instance plant) { return fmi3OK; }
fmi3Status fmi3Terminate(fmi3Instance plant) { return fmi3OK; }

fmi3Status fmi3EnterInitializationMode(fmi3Instance plant, fmi3Boolean has_tolerance,
                                       fmi3Float64 tolerance, fmi3Float64 start,
                                       fmi3Boolean has_stop, fmi3Float64 stop) {
    ((Plant *)plant)->value[CLOCK] = start;
    return fmi3OK;
}

fmi3Status fmi3DoStep(fmi3Instance instance, fmi3Float64 time, fmi3Float64 step, fmi3Boolean final,
                      fmi3Boolean *event, fmi3Boolean *terminate, fmi3Boolean *early,
                      fmi3Float64 *reached) {
    Plant *plant = instance;
    int fault = advance(plant, time, step);
    *event = *early = fmi3False;
    *terminate = fault == STOP;
    *reached = time + step;
    if (fault != ERROR) return fmi3OK;
    ((fmi3LogMessageCallback)plant->logger)(plant->environment, fmi3Error, "error",
                                            "valve 3 is stuck");
    return fmi3Error;
}

/* One variable at a time: a number, or an array whose elements follow its reference. */
#define ACCESSORS(Type)                                                                        \
    fmi3Status fmi3Get##Type(fmi3Instance plant, const fmi3ValueReference references[],        \
                             size_t count, fmi3##Type values[], size_t size) {                 \
        for (size_t i = 0; i < size; i++) values[i] = ((Plant *)plant)->value[*references + i]; \
        return count == 1 ? fmi3OK : fmi3Error;                                                \
    }                                                                                          \
    fmi3Status fmi3Set##Type(fmi3Instance plant, const fmi3ValueReference references[],        \
                             size_t count, const fmi3##Type values[], size_t size) {           \
        for (size_t i = 0; i < size; i++) ((Plant *)plant)->value[*references + i] = values[i]; \
        return count == 1 ? fmi3OK : fmi3Error;                                                \
    }

ACCESSORS(Float64)
ACCESSORS(Int32)
ACCESSORS(Int64)
ACCESSORS(Boolean)
