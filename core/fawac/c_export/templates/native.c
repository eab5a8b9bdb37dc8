/* An export's graph alone, as a function that fawac.c_export.native calls. */
#include "fawac_policy.c"

/* The buffers of a SingleRowRuntime. */
struct buffers {
    const float *observation;
    const float *memory;
    float *outputs; /* The action, V_c, the risk, novelty, the recovery action and the surprise. */
    float *next_memory;
    float *cost_values;
};

void run_graph(const struct buffers *buffers) {
    fawac_graph g;
    float *action = buffers->outputs;
    float *values = action + FAWAC_ACTION_DIM;
    float *recovery_action = values + 3;
    copy(g.observation, buffers->observation, FAWAC_OBSERVATION_DIM);
    copy(g.memory, buffers->memory, MEMORY_SIZE);
    g.surprise = 0.0f;

    compute_values(&g);
#if FAWAC_HAS_ACTOR
    compute_action(&g, action);
    compute_recovery_action(&g, recovery_action);
#else
    copy(action, g.memory, FAWAC_ACTION_DIM);
    copy(recovery_action, g.memory, FAWAC_ACTION_DIM);
#endif
    values[0] = g.cost_value;
    compute_risk(&g, &values[1]);
    values[2] = g.novelty;
    recovery_action[FAWAC_ACTION_DIM] = g.surprise;
    if (FAWAC_COST_COUNT > 1) copy(buffers->cost_values, g.cost_values, FAWAC_COST_COUNT);

#ifdef ATTRIBUTION_START
    copy(g.next_memory, action, FAWAC_ACTION_DIM);
    compute_attribution(&g, g.next_memory + ATTRIBUTION_START);
    copy(buffers->next_memory, g.next_memory, MEMORY_SIZE);
#endif
}
