/* A first-order lag, y' = gain * u - y, solved exactly over each step.
 * `fault` makes it misbehave once u exceeds 0.9. A call that the standards forbid aborts. */
#include <math.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Value references. Tests declare those after SWAPPED when they need them. */
enum {
    U, MODE, ENABLE, Y, HIGH, ECHO, STEPS, GAIN, FAULT, CLOCK, PAIR, SWAPPED = PAIR + 2,
    STOP_TIME = 14, LOADS, TABLE, LABEL_LENGTH, SPARE, SIZE, SUM, WEIGHTS, VALUES = WEIGHTS + 8
};
enum { NO_FAULT, ERROR, CRASH, HANG, NOT_A_NUMBER, STOP, STOP_HALFWAY, DISCARD, FATAL, EARLY };
enum { INSTANTIATED, CONFIGURING, INITIALISING, STEPPING, OVER, TERMINATED, FAILED };

typedef struct {
    double value[VALUES];
    double last_step;
    int state;
    void *logger, *environment;
} Plant;

static int instances, is_corrupt;

static void require(int condition) {
    if (!condition || is_corrupt) abort();
}

/* As OpenModelica's runtime does, take a key at each load and never give it back. The count of
 * loads lies in the environment, which outlives the library. */
__attribute__((constructor)) static void load(void) {
    pthread_key_t key;
    char count[16], *before = getenv("PLANT_LOADS");
    require(pthread_key_create(&key, NULL) == 0);
    sprintf(count, "%d", before ? atoi(before) + 1 : 1);
    setenv("PLANT_LOADS", count, 1);
}

/* The token "once" allows one instance in a process, and "single" one for each load. */
static Plant *new_plant(const char *token, const char *resources, void *logger, void *environment) {
    char path[4096];
    require(1);
    if (!strcmp(token, "single") && instances++) return NULL;
    if (!strcmp(token, "once")) {
        require(!getenv("PLANT_WAS_USED"));
        setenv("PLANT_WAS_USED", "1", 1);
    }
    Plant *plant = calloc(1, sizeof(Plant));
    plant->value[GAIN] = plant->value[SIZE] = 2;
    plant->value[ENABLE] = 1;
    plant->value[LOADS] = atoi(getenv("PLANT_LOADS"));
    plant->logger = logger;
    plant->environment = environment;
    snprintf(path, sizeof path, "%stable.txt", resources);
    FILE *table = fopen(path, "r");
    require(table && fscanf(table, "%lf", &plant->value[TABLE]) == 1);
    fclose(table);
    return plant;
}

/* These return a status, which FMI 2 and FMI 3 number alike. */
static int move(Plant *plant, int from, int to) {
    require(plant->state == from);
    plant->state = to;
    return 0;
}

static int terminate(Plant *plant) {
    return move(plant, plant->state == OVER ? OVER : STEPPING, TERMINATED);
}

static int set(Plant *plant, unsigned reference, double value) {
    require(reference == SIZE ? plant->state == CONFIGURING
                              : plant->state <= (reference <= ENABLE ? STEPPING : INITIALISING));
    if (reference >= VALUES) return plant->state = FAILED, 3;
    plant->value[reference] = value;
    return 0;
}

static double get(Plant *plant, unsigned reference) {
    require(plant->state >= INITIALISING && plant->state != FAILED && reference < VALUES);
    return plant->value[reference];
}

/* Returns the fault that the caller must report. */
static int advance(Plant *plant, double time, double step) {
    double *value = plant->value;
    int fault = value[U] > 0.9 ? (int)value[FAULT] : NO_FAULT;
    require(plant->state == STEPPING);
    if (fault == CRASH) raise(SIGKILL);
    while (fault == HANG) sleep(1);
    if (fabs(time - value[CLOCK]) > 1e-9 || step <= 0) fault = ERROR;
    if (time + step > value[STOP_TIME]) fault = ERROR;
#ifdef FIXED_STEP
    if (plant->last_step && step != plant->last_step) fault = ERROR;
#endif
    if (fault == FATAL) is_corrupt = 1;
    if (fault == ERROR) plant->state = FAILED;
    if (fault == STOP || fault == STOP_HALFWAY || fault == DISCARD) plant->state = OVER;
    if (fault == EARLY && step < 0.04) fault = NO_FAULT;
    if (fault == STOP_HALFWAY || fault == EARLY) step /= 2;
    double target = value[ENABLE] * value[GAIN] * value[U];
    value[Y] = fault == NOT_A_NUMBER ? NAN : target + (value[Y] - target) * exp(-step);
    value[HIGH] = value[Y] > 1;
    value[ECHO] = value[MODE];
    value[SWAPPED] = value[PAIR + 1];
    value[SWAPPED + 1] = value[PAIR];
    value[SUM] = 0;
    for (int i = 0; i < value[SIZE]; i++) value[SUM] += value[WEIGHTS + i];
    value[STEPS] += 1;
    value[CLOCK] = time + step;
    plant->last_step = step;
    return fault;
}
