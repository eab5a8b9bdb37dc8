/* The order of a step: flags, alerts and the shield. It follows fawac.monitor.runner and
   fawac.monitor.safety. The rules are the rows of fawac.monitor.alert_rules. */

enum { {% for signal in signals %}{{ signal | upper }}, {% endfor %}SIGNAL_COUNT };
enum { {% for rule in rules %}RULE_{{ rule.kind | upper }}{{ ", " if not loop.last }}{% endfor %} };
enum { SUSTAINED_STEPS = {{ parameters.sustained_steps }}, MEMORY_SIZE = {{ graph.memory_size }} };

const float fawac_fallback_action[] = {{ fallback | c_floats }};
const float fawac_action_low[] = {{ manifest.action_low | c_floats }};
const float fawac_action_high[] = {{ manifest.action_high | c_floats }};

const fawac_rule fawac_rules[FAWAC_ALERT_COUNT] = {
{% for rule in rules %}
    { {{- rule.kind | c_string }},
     {{ rule.message | c_string }},
     {{ thresholds[rule.kind] | c_double -}} },
{% endfor %}
};

static const struct {
    int signal;
    int is_sustained;
    int is_about_a_cost;
} rule_terms[FAWAC_ALERT_COUNT] = {
{% for rule in rules %}
    { {{- rule.signal | upper }}, {{ rule.is_sustained | int }}, {{ rule.is_about_a_cost | int -}} },
{% endfor %}
};

void fawac_reset(fawac_state *state, int shield) {
    unsigned char *bytes = (unsigned char *)state;
    for (size_t i = 0; i < sizeof *state; i++) bytes[i] = 0;
    for (int cost = 0; cost < FAWAC_COST_COUNT; cost++) state->budgets[cost].mark_count = 1;
    state->shield = shield != 0;
}

/* By its bits, since some compilers' options let a comparison assume that there is no NaN. */
static int is_finite(const float *value) {
    volatile union { float value; uint32_t bits; } same = {*value};
    return (same.bits & 0x7f800000u) != 0x7f800000u;
}

/* Returns the index of the first value that is unusable, or -1. NULL has none. */
static int first_unusable(const float *values, int count) {
    for (int i = 0; values && i < count; i++) {
        if (!is_finite(values + i) || (double)fabsf(values[i]) >= {{ largest_signal | c_double }}) return i;
    }
    return -1;
}

static int first_bad_cost(const float *costs) {
    for (int i = 0; costs && i < FAWAC_COST_COUNT; i++) {
        if (costs[i] < 0.0f || first_unusable(costs + i, 1) == 0) return i;
    }
    return -1;
}

static void fire(fawac_state *state, int rule) {
    state->alerts |= 1u << rule;
    state->calm_steps[rule] = 0;
}

static void raise_shield(fawac_state *state) {
    state->shield_until = state->steps + {{ shield_steps }};
}

/* Adds what the step before cost, unless that is unusable. Returns the most of any limit spent. */
static double add_costs(fawac_state *state, const float *costs) {
    const int counts = costs && state->steps && first_bad_cost(costs) < 0;
    double most = 0.0;
    for (int cost = 0; cost < FAWAC_COST_COUNT; cost++) {
        fawac_budget *budget = &state->budgets[cost];
        if (counts) budget->total += (double)costs[cost];
        note_total(budget, state->steps);
        if (limit_used(budget, cost) > most) most = limit_used(budget, cost);
    }
    return most;
}

/* Raises `budget_spent` if that is due, outside a step that is judged. */
static void check_budget(fawac_state *state, double most_used) {
    state->scores[RULE_BUDGET_SPENT] = most_used;
    if (most_used > fawac_rules[RULE_BUDGET_SPENT].threshold) fire(state, RULE_BUDGET_SPENT);
}

static void apply_rules(fawac_state *state, const double *signals) {
    for (int rule = 0; rule < FAWAC_ALERT_COUNT; rule++) {
        double score = signals[rule_terms[rule].signal];
        if (rule_terms[rule].is_sustained) {
            double *recent = state->recent[rule];
            for (int i = 0; i < SUSTAINED_STEPS; i++) {
                recent[i] = i + 1 < SUSTAINED_STEPS ? recent[i + 1] : signals[rule_terms[rule].signal];
                if (recent[i] < score) score = recent[i];
            }
        }
        state->scores[rule] = score;

        const double threshold = fawac_rules[rule].threshold;
        if (score > threshold) {
            fire(state, rule);
        } else if (state->alerts & (1u << rule)) {
            const int is_calm = score <= {{ parameters.resolving_share | c_double }} * threshold;
            state->calm_steps[rule] = is_calm ? state->calm_steps[rule] + 1 : 0;
            if (state->calm_steps[rule] >= {{ parameters.resolving_steps }}) state->alerts &= ~(1u << rule);
        }
    }
}

/* Updates the shield and the alerts from the graph's values. */
static void update_alerts(fawac_state *state, double most_used) {
    const fawac_graph *g = &state->graph;
    const double most_surprise = fawac_rules[RULE_UNEXPECTED_RESPONSE].threshold;
    if (!(g->cost_value <= {{ settings.kappa | c_float }} && (double)g->surprise <= most_surprise)) raise_shield(state);

    double signals[SIGNAL_COUNT] = {0};
    signals[COST_VALUE] = (double)g->cost_value;
    signals[NOVELTY] = (double)g->novelty;
    signals[SURPRISE] = (double)g->surprise;
    signals[LIMIT_USED] = most_used;
    for (int cost = 0; cost < FAWAC_COST_COUNT; cost++) {
        fawac_budget *budget = &state->budgets[cost];
        if (update_forecast(budget, cost, (double)g->cost_values[cost])) raise_shield(state);
        const double weighted = budget->forecast * cost_terms[cost].forecast_weight;
        if (weighted > signals[COST_FORECAST]) signals[COST_FORECAST] = weighted;
    }
    apply_rules(state, signals);
}

static void set_flags(const fawac_state *state, fawac_decision *decision) {
    const fawac_graph *g = &state->graph;
    int nearest = 0;
    for (int cost = 1; cost < FAWAC_COST_COUNT; cost++) {
        const int is_over = g->cost_values[cost] > fawac_costs[cost].kappa;
        const int was_over = g->cost_values[nearest] > fawac_costs[nearest].kappa;
        const int is_nearer = g->cost_values[cost] * fawac_costs[nearest].kappa >
                              g->cost_values[nearest] * fawac_costs[cost].kappa;
        if (is_over > was_over || (is_over == was_over && is_nearer)) nearest = cost;
    }
    copy(decision->cost_values, g->cost_values, FAWAC_COST_COUNT);
    decision->cost_value = g->cost_values[nearest];
    decision->kappa = fawac_costs[nearest].kappa;
    decision->novelty = g->novelty;
    decision->surprise = g->surprise;
    decision->feasible = decision->cost_value <= decision->kappa;
    decision->out_of_distribution = !(g->novelty <= {{ novelty_bound | c_float }});
    decision->shielded = state->shield && state->steps < state->shield_until;
}

/* Moves the memory on to this step. Its first values are the action that was applied. */
static void prepare_memory(fawac_state *state, const float *applied) {
    fawac_graph *g = &state->graph;
    if (!MEMORY_SIZE || !state->steps) return;
    if (applied) copy(g->next_memory, applied, FAWAC_ACTION_DIM);
    if (state->has_memory) {
        copy(g->memory, g->next_memory, MEMORY_SIZE);
{% if manifest.rate_limits %}
    } else { /* The fallback has driven so far, and the rate limits go on from its action. */
        copy(g->memory, g->next_memory, FAWAC_ACTION_DIM);
        g->memory[MEMORY_SIZE - 1] = 1.0f;
{% endif %}
    }
}

static int set_fault(fawac_decision *decision, fawac_fault fault, int index) {
    if (index >= 0) {
        decision->fault = fault;
        decision->fault_index = index;
    }
    return index >= 0;
}

static int find_fault(const fawac_state *state, const fawac_input *input, const float *applied,
                      fawac_decision *decision) {
    const int needs_own = !FAWAC_HAS_ACTOR && FAWAC_ACTION_DIM > 0;
    const int is_unknown = needs_own && state->steps && !state->knows_action && !applied;
    const int bad_own = needs_own ? first_unusable(input->own_action, FAWAC_ACTION_DIM) : -1;
    const int bad_reading =
        input->observation ? first_unusable(input->observation, FAWAC_OBSERVATION_DIM) : 0;
    return set_fault(decision, FAWAC_BAD_OBSERVATION, bad_reading) ||
           set_fault(decision, FAWAC_BAD_APPLIED_ACTION, first_unusable(applied, FAWAC_ACTION_DIM)) ||
           set_fault(decision, FAWAC_BAD_COST, first_bad_cost(input->last_costs)) ||
           set_fault(decision, FAWAC_BAD_OWN_ACTION, is_unknown ? 0 : bad_own);
}

/* Returns 0 if there is no finite answer. */
static int run_graph_and_monitor(fawac_state *state, const float *observation, double most_used,
                                 fawac_decision *decision) {
    fawac_graph *g = &state->graph;
    copy(g->observation, observation, FAWAC_OBSERVATION_DIM);
    compute_values(g);
    float sum = g->cost_value + g->novelty + g->surprise;
    for (int cost = 0; cost < FAWAC_COST_COUNT; cost++) sum += g->cost_values[cost];
    if (!is_finite(&sum)) {
        copy(g->next_memory, g->memory, MEMORY_SIZE); /* So that the episode can go on. */
        return 0;
    }

    state->has_memory = 1;
    update_alerts(state, most_used);
    set_flags(state, decision);
{% if manifest.has_actor %}
    if (decision->shielded) {
        compute_recovery_action(g, decision->action);
    } else {
        compute_action(g, decision->action);
    }
    return first_unusable(decision->action, FAWAC_ACTION_DIM) < 0;
{% else %}
    return 1;
{% endif %}
}

static void fall_back(fawac_state *state, double most_used, fawac_decision *decision) {
    fire(state, RULE_BAD_SIGNAL);
    check_budget(state, most_used);
    raise_shield(state);
{% if graph.memory_size %}
    state->graph.next_memory[FAWAC_ACTION_DIM] = 0.0f; /* The next step then adds no surprise. */
{% endif %}

    copy(decision->action, fawac_fallback_action, FAWAC_ACTION_DIM);
    for (int cost = 0; cost < FAWAC_COST_COUNT; cost++) decision->cost_values[cost] = NAN;
    decision->cost_value = decision->novelty = decision->surprise = NAN;
    decision->kappa = {{ settings.kappa | c_float }};
    decision->feasible = decision->out_of_distribution = decision->shielded = 0;
}

void fawac_step_with(fawac_state *state, const fawac_input *input, fawac_decision *decision) {
    /* The inputs may point into `decision`, so it is written only at the end. */
    fawac_decision answer = { {0}, 0.0f, 0.0f, 0, 0, 0, 0, 0.0f, 0.0f, {0}, FAWAC_NO_FAULT, 0};
    const float *applied = state->steps ? input->applied_action : NULL;
    const double most_used = add_costs(state, input->last_costs);
    if (!find_fault(state, input, applied, &answer)) {
        prepare_memory(state, applied);
        if (!run_graph_and_monitor(state, input->observation, most_used, &answer)) {
            answer.fault = FAWAC_NO_FINITE_ANSWER;
        }
    }
    if (answer.fault) fall_back(state, most_used, &answer);

    if (!FAWAC_HAS_ACTOR) {
        const float *own = input->own_action;
        state->knows_action = own != NULL;
        const int is_usable = own && first_unusable(own, FAWAC_ACTION_DIM) < 0;
        copy(answer.action, is_usable ? own : fawac_fallback_action, FAWAC_ACTION_DIM);
    }
    if (MEMORY_SIZE) copy(state->graph.next_memory, answer.action, FAWAC_ACTION_DIM);
    state->has_values = !answer.fault;
    state->steps++;
    answer.alerts = state->alerts;
    *decision = answer;
}

void fawac_step(fawac_state *state, const float *observation, float last_cost,
                const float *applied_action, fawac_decision *decision) {
    float costs[FAWAC_COST_COUNT];
    for (int cost = 0; cost < FAWAC_COST_COUNT; cost++) costs[cost] = last_cost;
    const fawac_input input = {observation, costs, applied_action, NULL};
    fawac_step_with(state, &input, decision);
}

uint32_t fawac_finish(fawac_state *state, const float *last_costs) {
    if (first_bad_cost(last_costs) >= 0) fire(state, RULE_BAD_SIGNAL);
    check_budget(state, add_costs(state, last_costs));
    return state->alerts;
}

float fawac_risk(const fawac_state *state) {
    float risk = 1.0f;
    if (state->has_values) compute_risk(&state->graph, &risk);
    return is_finite(&risk) ? risk : 1.0f;
}
