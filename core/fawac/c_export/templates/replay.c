/* Runs an export on steps from standard input, and writes its decisions to standard output. Both
   are rows of floats, as fawac.c_export.check describes. */
#include <stdio.h>

#include "fawac_policy.c"

enum { OBSERVED = FAWAC_OBSERVATION_DIM, ACTED = FAWAC_ACTION_DIM, COSTS = FAWAC_COST_COUNT };
enum { BEGINS, SHIELD, HAS_APPLIED, INPUT_FLAGS };

static void put(double value) {
    const float single = (float)value;
    fwrite(&single, sizeof single, 1, stdout);
}

int main(void) {
    static fawac_state state;
    float row[INPUT_FLAGS + OBSERVED + COSTS + 2 * ACTED];
    const float *observation = row + INPUT_FLAGS;
    const float *applied = observation + OBSERVED + COSTS;
    while (fread(row, sizeof row, 1, stdin) == 1) {
        if (row[BEGINS] != 0.0f) fawac_reset(&state, row[SHIELD] != 0.0f);
        const fawac_input input = {observation, observation + OBSERVED,
                                   row[HAS_APPLIED] != 0.0f ? applied : NULL, applied + ACTED};
        fawac_decision decision;
        fawac_step_with(&state, &input, &decision);

        put(decision.feasible);
        put(decision.out_of_distribution);
        put(decision.shielded);
        put(decision.alerts);
        put((double)decision.cost_value);
        put((double)fawac_risk(&state));
        for (int i = 0; i < ACTED; i++) put((double)decision.action[i]);
    }
    return 0;
}
