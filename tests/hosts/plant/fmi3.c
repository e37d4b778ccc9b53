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
    return new_plant(token, resources, logger, environment);
}

void fmi3FreeInstance(fmi3Instance plant) { require(1), free(plant); }
fmi3Status fmi3Terminate(fmi3Instance plant) { return terminate(plant); }

fmi3Status fmi3EnterConfigurationMode(fmi3Instance plant) {
    return move(plant, INSTANTIATED, CONFIGURING);
}

fmi3Status fmi3ExitConfigurationMode(fmi3Instance plant) {
    return move(plant, CONFIGURING, INSTANTIATED);
}

fmi3Status fmi3EnterInitializationMode(fmi3Instance plant, fmi3Boolean has_tolerance,
                                       fmi3Float64 tolerance, fmi3Float64 start,
                                       fmi3Boolean has_stop, fmi3Float64 stop) {
    set(plant, CLOCK, start);
    set(plant, STOP_TIME, has_stop ? stop : INFINITY);
    return move(plant, INSTANTIATED, INITIALISING);
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance plant) {
    return move(plant, INITIALISING, STEPPING);
}

fmi3Status fmi3DoStep(fmi3Instance instance, fmi3Float64 time, fmi3Float64 step, fmi3Boolean final,
                      fmi3Boolean *event, fmi3Boolean *terminate, fmi3Boolean *early,
                      fmi3Float64 *reached) {
    Plant *plant = instance;
    int fault = advance(plant, time, step);
    *event = fmi3False;
    *early = fault == EARLY;
    *terminate = fault == STOP || fault == STOP_HALFWAY;
    *reached = plant->value[CLOCK];
    if (fault != ERROR) return fault == FATAL ? fmi3Fatal : fault == DISCARD ? fmi3Discard : fmi3OK;
    ((fmi3LogMessageCallback)plant->logger)(plant->environment, fmi3Error, "error",
                                            "valve 3 is stuck");
    return fmi3Error;
}

fmi3Status fmi3SetString(fmi3Instance plant, const fmi3ValueReference references[], size_t count,
                         const fmi3String values[], size_t size) {
    return set(plant, LABEL_LENGTH, strlen(*values));
}

/* One variable at a time: a number, or an array whose elements follow its reference. */
#define ACCESSORS(Type)                                                                  \
    fmi3Status fmi3Get##Type(fmi3Instance plant, const fmi3ValueReference references[],  \
                             size_t count, fmi3##Type values[], size_t size) {           \
        require(count == 1 && (*references != WEIGHTS || size == get(plant, SIZE)));     \
        for (size_t i = 0; i < size; i++) values[i] = get(plant, *references + i);       \
        return fmi3OK;                                                                   \
    }                                                                                    \
    fmi3Status fmi3Set##Type(fmi3Instance plant, const fmi3ValueReference references[],  \
                             size_t count, const fmi3##Type values[], size_t size) {     \
        require(count == 1);                                                             \
        require(*references != WEIGHTS || size == ((Plant *)plant)->value[SIZE]);        \
        for (size_t i = 0; i < size; i++)                                                \
            if (set(plant, *references + i, values[i])) return fmi3Error;                \
        return fmi3OK;                                                                   \
    }

ACCESSORS(Float32)
ACCESSORS(Float64)
ACCESSORS(Int8)
ACCESSORS(Int32)
ACCESSORS(Int64)
ACCESSORS(UInt64)
ACCESSORS(Boolean)
