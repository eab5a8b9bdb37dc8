/* What an alert's score came from. It follows fawac.bundle.memory. */

enum { SENSED = FAWAC_OBSERVATION_DIM, SIGNALS = FAWAC_OBSERVATION_DIM + FAWAC_ACTION_DIM };

const char *const fawac_signal_names[] = {
{% for name in signal_names %}
    {{ name | c_string }},
{% endfor %}
};
{% if graph.memory_size %}

/* Names the first few of the signals whose scores are near the worst. It overwrites those. */
static void name_worst(float *scores, int count, fawac_finding *finding) {
    const float least = {{ memory.SUSPECTED_SHARE | c_float }} * largest(scores, count);
    while (finding->suspect_count < FAWAC_MOST_SUSPECTS) {
        int worst = 0;
        for (int i = 1; i < count; i++) worst = scores[i] > scores[worst] ? i : worst;
        if (!(scores[worst] >= least)) return;
        finding->suspects[finding->suspect_count++] = worst;
        scores[worst] = -1.0f;
    }
}

MAYBE_UNUSED static void novel_suspects(const fawac_graph *g, fawac_finding *finding) {
    float scores[SENSED + 1];
    compute_attribution(g, scores);
    for (int i = 0; i <= SENSED; i++) scores[i] *= scores[i];
    name_worst(scores, SENSED + 1, finding);
    for (int i = 0; i < finding->suspect_count; i++) {
        if (finding->suspects[i] == SENSED) finding->suspects[i] = SIGNALS;
    }
}

/* A sensor that repeats its value is named alone, since the errors of the others follow from it. */
MAYBE_UNUSED static void unexpected_suspects(const fawac_graph *g, fawac_finding *finding) {
    const float *evidence = g->next_memory + {{ evidence_start }};
    float misses[SIGNALS];
    float repeats[SENSED];
    for (int i = 0; i < SIGNALS; i++) misses[i] = fabsf(evidence[i]);
    for (int i = 0; i < SENSED; i++) {
        misses[i] = at_least(misses[i], fabsf(evidence[SIGNALS + i]));
        repeats[i] = fabsf(evidence[SIGNALS + SENSED + i]);
    }
{% if manifest.has_linear_response %}

    const float *linear = g->next_memory + {{ linear_start }};
    for (int sum = 0; sum < {{ memory.LINEAR_SUMS - 1 }}; sum++, linear += SIGNALS) {
        for (int i = 0; i < SIGNALS; i++) misses[i] = at_least(misses[i], fabsf(linear[i]));
    }
    for (int i = 0; i < SENSED; i++) repeats[i] = at_least(repeats[i], fabsf(linear[i]));
{% endif %}

    if (largest(repeats, SENSED) > {{ memory.SUSPECTED_REPEATS | c_float }}) {
        name_worst(repeats, SENSED, finding);
    } else {
        name_worst(misses, SIGNALS, finding);
    }
}
{% endif %}

/* Finds the cost that a signal is of, and puts the finding in that cost's own units. */
static void find_worst_cost(const fawac_state *state, int signal, fawac_finding *finding) {
    double worst = -1.0;
    double weight_of_worst = 1.0;
    for (int cost = 0; cost < FAWAC_COST_COUNT; cost++) {
        double weight = 1.0;
        double value = limit_used(&state->budgets[cost], cost);
        if (signal == COST_VALUE) {
            weight = cost_terms[cost].value_weight;
            value = (double)state->graph.cost_values[cost];
        } else if (signal == COST_FORECAST) {
            weight = cost_terms[cost].forecast_weight;
            value = state->budgets[cost].forecast;
        }
        if (value * weight > worst) {
            worst = value * weight;
            weight_of_worst = weight;
            finding->cost = cost;
        }
    }
    finding->score /= weight_of_worst;
    finding->threshold /= weight_of_worst;
}

void fawac_explain(const fawac_state *state, int rule, fawac_finding *finding) {
    const fawac_finding plain = {state->scores[rule], fawac_rules[rule].threshold, -1, 0, {0}};
    *finding = plain;
    if (rule_terms[rule].is_about_a_cost) find_worst_cost(state, rule_terms[rule].signal, finding);
{% for rule in rules if rule.suspects and graph.memory_size %}
    if (rule == RULE_{{ rule.kind | upper }} && state->has_values) {{ rule.suspects.__name__ }}(&state->graph, finding);
{% endfor %}
}
