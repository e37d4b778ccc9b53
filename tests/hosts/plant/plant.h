/* A first-order lag, y' = gain * u - y, solved exactly over each step.
 * `fault` makes it misbehave once u exceeds 0.9. */
#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

enum { U, MODE, ENABLE, Y, HIGH, ECHO, STEPS, GAIN, FAULT, CLOCK, PAIR, SWAPPED = PAIR + 2 };
enum { NO_FAULT, ERROR, CRASH, HANG, NOT_A_NUMBER, STOP };

typedef struct {
    double value[SWAPPED + 2];
    double last_step;
    void *logger, *environment;
} Plant;

static Plant *new_plant(void *logger, void *environment) {
    Plant *plant = calloc(1, sizeof(Plant));
    plant->value[GAIN] = 2;
    plant->value[ENABLE] = 1;
    plant->logger = logger;
    plant->environment = environment;
    return plant;
}

/* Returns the fault that the caller must report. */
static int advance(Plant *plant, double time, double step) {
    double *value = plant->value;
    int fault = value[U] > 0.9 ? (int)value[FAULT] : NO_FAULT;
    if (fault == CRASH) raise(SIGKILL);
    while (fault == HANG) sleep(1);
    if (fabs(time - value[CLOCK]) > 1e-9 || step <= 0) return ERROR;
#ifdef FIXED_STEP
    if (plant->last_step && step != plant->last_step) return ERROR;
#endif
    double target = value[ENABLE] * value[GAIN] * value[U];
    value[Y] = fault == NOT_A_NUMBER ? NAN : target + (value[Y] - target) * exp(-step);
    value[HIGH] = value[Y] > 1;
    value[ECHO] = value[MODE];
    value[SWAPPED] = value[PAIR + 1];
    value[SWAPPED + 1] = value[PAIR];
    value[STEPS] += 1;
    value[CLOCK] = time + step;
    plant->last_step = step;
    return fault;
}
