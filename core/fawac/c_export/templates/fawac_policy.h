/* The policy {{ name | c_string }}, version {{ version | c_string }}, with its whole monitor.
   Written by `fawac export c`. Do not edit it.

   It needs C99 and libm, and uses no heap, lock, system call or global variable. Give each robot a
   fawac_state of its own. Call fawac_reset as an episode begins, and fawac_step at each step. */
#ifndef FAWAC_POLICY_H
#define FAWAC_POLICY_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define FAWAC_EXPORT_FORMAT 1
#define FAWAC_POLICY_NAME {{ name | c_string }}
#define FAWAC_POLICY_VERSION {{ version | c_string }}
#define FAWAC_OBSERVATION_DIM {{ manifest.observation_dim }}
#define FAWAC_ACTION_DIM {{ manifest.action_dim }}
#define FAWAC_COST_COUNT {{ budgets | length }}
#define FAWAC_EPISODE_STEPS {{ manifest.episode_steps }} /* A longer run is judged by a window of this length. */
#define FAWAC_KAPPA {{ settings.kappa | c_float }} /* Of several costs, this and the next are the nearest one's in training. */
#define FAWAC_COST_LIMIT {{ manifest.cost_limit | c_float }}
#define FAWAC_OVERRIDE_SHARE {{ override_share | c_float }} /* Of its range: an action that differs by more is a takeover. */
#define FAWAC_HAS_ACTOR {{ manifest.has_actor | int }} /* With none, it only watches your own controller. */
#define FAWAC_HAS_SHIELD {{ (shield_steps > 0) | int }}

/* The bits of fawac_decision.alerts. */
{% for rule in rules %}
#define FAWAC_ALERT_{{ rule.kind | upper }} (1u << {{ loop.index0 }})
{% endfor %}
#define FAWAC_ALERT_COUNT {{ rules | length }}
#define FAWAC_FORECAST_RULE {{ forecast_rule }} /* Where the forecast of the cost is among the scores. */
#define FAWAC_MOST_SUSPECTS {{ most_suspects }}

/* Why the fallback answered. A value is unusable if it is NaN, or {{ "%g" % largest_signal }} or more in size. */
typedef enum {
    FAWAC_NO_FAULT,
    FAWAC_BAD_OBSERVATION,
    FAWAC_BAD_COST, /* Also if it is negative. */
    FAWAC_BAD_APPLIED_ACTION,
    FAWAC_BAD_OWN_ACTION, /* With no actor. Also if the last step's action was never given. */
    FAWAC_NO_FINITE_ANSWER
} fawac_fault;

/* One step's answer. */
typedef struct {
    /* What to apply. After a fault it is fawac_fallback_action. With no actor it is the own action;
       if that was not given, it is the fallback too, and is not meant for the motors. */
    float action[{{ action_slots }}];
    float cost_value; /* V_c; of several costs, that of the one nearest to its kappa. NaN after a fault. */
    float kappa;
    int feasible; /* cost_value <= kappa. Never after a fault. */
    int out_of_distribution;
    int shielded;
    uint32_t alerts; /* The FAWAC_ALERT_ bits of those that are firing. */
    float novelty;
    float surprise;
    float cost_values[FAWAC_COST_COUNT];
    fawac_fault fault;
    int fault_index; /* Which of that array's values. */
} fawac_decision;

/* All that a step can be told. A pointer that may be NULL says so. */
typedef struct {
    const float *observation; /* FAWAC_OBSERVATION_DIM values, in the log's units and order. */
    const float *last_costs; /* What the step before cost, in the order of fawac_costs; or NULL. */
    const float *applied_action; /* What the motors got at the step before; NULL if the answer. */
    const float *own_action; /* What your own controller would do now; or NULL. */
} fawac_input;

typedef struct {
    const char *name; /* "" for a lone cost with none. */
    float limit;
    float kappa;
} fawac_cost;

typedef struct {
    const char *kind;
    const char *message; /* With such fields as {score:.3g} and {threshold:.3g}. */
    double threshold;
} fawac_rule;

/* What an alert's score came from, at the last step. */
typedef struct {
    double score;
    double threshold;
    int cost; /* The cost that it is about, in whose units those two are; or -1. */
    int suspect_count;
    int suspects[FAWAC_MOST_SUSPECTS]; /* Indices into fawac_signal_names, the worst first. */
} fawac_finding;

extern const float fawac_fallback_action[{{ action_slots }}]; /* {{ fallback | c_floats }} */
extern const float fawac_action_low[{{ action_slots }}]; /* {{ manifest.action_low | c_floats }} */
extern const float fawac_action_high[{{ action_slots }}]; /* {{ manifest.action_high | c_floats }} */
extern const fawac_cost fawac_costs[FAWAC_COST_COUNT];
extern const fawac_rule fawac_rules[FAWAC_ALERT_COUNT]; /* In the order of the bits. */
/* Of the observation's values, then of the action's, and last a phrase for them all together. */
extern const char *const fawac_signal_names[FAWAC_OBSERVATION_DIM + FAWAC_ACTION_DIM + 1];

/* The parts of fawac_state. From outside, read only `steps`, `scores`, the graph's `cost_value`,
   and a budget's `total` and `spent`. */
typedef struct {
    float observation[FAWAC_OBSERVATION_DIM];
    float memory[{{ graph.memory_size or 1 }}];
    float next_memory[{{ graph.memory_size or 1 }}];
    float cost_value;
    float cost_values[FAWAC_COST_COUNT];
    float novelty;
    float surprise;
{% for array, size in graph.kept.items() %}
    float {{ array }}[{{ size }}];
{% endfor %}
} fawac_graph;

typedef struct {
    double total; /* Of the episode. */
    double spent; /* Of the episode, or of its window. */
    double forecast;
    /* A ring of the steps at which the total changed, and the total at each. */
    uint64_t mark_steps[{{ mark_count }}];
    double mark_totals[{{ mark_count }}];
    int first_mark;
    int mark_count;
    uint64_t noted_step;
} fawac_budget;

typedef struct {
    fawac_graph graph;
    fawac_budget budgets[FAWAC_COST_COUNT];
    double scores[FAWAC_ALERT_COUNT];
    double recent[FAWAC_ALERT_COUNT][{{ parameters.sustained_steps }}];
    int calm_steps[FAWAC_ALERT_COUNT];
    uint64_t steps;
    uint64_t shield_until;
    uint32_t alerts;
    int shield;
    int has_memory; /* Whether the graph has answered in this episode. */
    int knows_action; /* With no actor: whether the last step was given the own action. */
    int has_values; /* Whether the graph answered the last step. */
} fawac_state;

/* Begins an episode. With `shield` not 0, the shield may act, if there is one. */
void fawac_reset(fawac_state *state, int shield);

/* Takes one observation to its action, flags and alerts.

   `last_cost` is what the step before cost; give 0 at the first. With several costs it counts for
   each of them, so use fawac_step_with. `applied_action` is as in fawac_input. */
void fawac_step(fawac_state *state, const float *observation, float last_cost,
                const float *applied_action, fawac_decision *decision);

/* As fawac_step, with each named cost, and with your own controller's action. */
void fawac_step_with(fawac_state *state, const fawac_input *input, fawac_decision *decision);

/* Takes in what an episode's last step cost, or NULL, and returns the alerts that are then firing. */
uint32_t fawac_finish(fawac_state *state, const float *last_costs);

/* Returns the chance of any cost within {{ risk_steps }} steps of the last one; 1 after a fault. It takes the time
   of one more network, which is why a step leaves it out. */
float fawac_risk(const fawac_state *state);

/* Says what the score of the alert at this index of fawac_rules came from. */
void fawac_explain(const fawac_state *state, int rule, fawac_finding *finding);

#ifdef __cplusplus
}
#endif

#endif
