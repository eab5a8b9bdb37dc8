/* Each cost's budget: what is spent of its limit, and where it is heading. It follows
   fawac.monitor.budget and fawac.monitor.history. */

enum { MARKS = {{ mark_count }} };

const fawac_cost fawac_costs[FAWAC_COST_COUNT] = {
{% for budget in budgets %}
    { {{- budget.name | c_string }}, {{ budget.limit | c_float }}, {{ budget.kappa | c_float -}} },
{% endfor %}
};

static const struct {
    double value_weight;
    double forecast_weight;
    int knows_usual;
    double usual_cost;
    double usual_value;
    double largest_step;
    double largest_ahead;
    double shield_budget;
} cost_terms[FAWAC_COST_COUNT] = {
{% for budget in budgets %}
    { {{- budget.value_weight | c_double }}, {{ budget.forecast_weight | c_double }}, {{ (budget.usual is not none) | int }}, {{ (budget.usual or (0, 0)) | map("c_double") | join(", ") }},
     {{ budget.largest_step | c_double }}, {{ budget.largest_ahead | c_double }}, {{ budget.shield_budget | c_double -}} },
{% endfor %}
};

/* Returns where a mark is in the ring, counting from the oldest. */
static int slot(const fawac_budget *budget, int mark) {
    return (budget->first_mark + mark) % MARKS;
}

static void add_mark(fawac_budget *budget, uint64_t step, double total) {
    /* In a very long window, cost is placed only to the nearest few steps. */
    const int count = budget->mark_count;
    if (count > 1 && step - budget->mark_steps[slot(budget, count - 2)] <= {{ mark_spacing }}) {
        budget->mark_count--;
    } else if (count == MARKS) {
        budget->first_mark = slot(budget, 1);
        budget->mark_count--;
    }
    const int at = slot(budget, budget->mark_count++);
    budget->mark_steps[at] = step;
    budget->mark_totals[at] = total;
}

/* Returns the cost of the `count` steps before the one that was last noted. */
static double latest_cost(const fawac_budget *budget, uint64_t count) {
    const double total = budget->mark_totals[slot(budget, budget->mark_count - 1)];
    if (budget->noted_step <= count) return total;
    const uint64_t since = budget->noted_step - count;

    int low = 0; /* Becomes the first mark after `since`. */
    for (int high = budget->mark_count; low < high;) {
        const int middle = (low + high) / 2;
        if (budget->mark_steps[slot(budget, middle)] > since) {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    if (low == budget->mark_count) return 0.0;
    if (low == 0) return total;

    const int before = slot(budget, low - 1);
    const int after = slot(budget, low);
    const double share = (double)(since - budget->mark_steps[before]) /
                         (double)(budget->mark_steps[after] - budget->mark_steps[before]);
    const double earlier = budget->mark_totals[before];
    const double cost = total - earlier - share * (budget->mark_totals[after] - earlier);
    return cost > 0.0 ? cost : 0.0;
}

/* Brings `spent` up to date with the total of all the steps before this one. */
static void note_total(fawac_budget *budget, uint64_t step) {
    const double total = budget->total;
    const int newest = slot(budget, budget->mark_count - 1);
    const double earlier = budget->mark_totals[newest];
    if (total != earlier) {
        if (budget->mark_steps[newest] < budget->noted_step) {
            add_mark(budget, budget->noted_step, earlier);
        }
        add_mark(budget, step, total);
    }
    budget->noted_step = step;
    /* Rounded as the limit is, so that a cost that just meets it is not over it. */
    budget->spent = (double)(float)latest_cost(budget, FAWAC_EPISODE_STEPS);
}

static double limit_used(const fawac_budget *budget, int cost) {
    const double limit = (double)fawac_costs[cost].limit;
    return budget->spent / (limit > 0.0 ? limit : {{ tiny | c_double }});
}

/* Estimates the undiscounted cost that is left in an episode, from V_c at this step of it. */
static double cost_ahead(int cost, double cost_value, uint64_t step) {
    const double steps_left = (double)(FAWAC_EPISODE_STEPS - step);
    const double gamma = {{ manifest.gamma | c_double }};
    double ahead;
    if (cost_terms[cost].knows_usual) {
        const double excess = cost_value - cost_terms[cost].usual_value;
        ahead = cost_terms[cost].usual_cost * steps_left + {{ parameters.excess_value_share | c_double }} * excess;
        ahead = ahead < 0.0 ? 0.0 : ahead;
    } else {
        ahead = cost_value * steps_left * (1.0 - gamma) / (1.0 - pow(gamma, steps_left));
    }
    const double most = steps_left * cost_terms[cost].largest_step;
    return most < ahead ? most : ahead;
}

/* Sets the forecast, and returns whether the cost is heading for the shield's reserve. */
static int update_forecast(fawac_budget *budget, int cost, double cost_value) {
    const uint64_t step = budget->noted_step;
    const double ahead = cost_ahead(cost, cost_value, step % FAWAC_EPISODE_STEPS);
    double scored = budget->spent;
    double for_shield = budget->spent + ahead;
    if (step >= FAWAC_EPISODE_STEPS) {
        /* The alert scores each window as an episode. The shield looks at a sliding one. */
        const uint64_t half = FAWAC_EPISODE_STEPS / 2;
        const double sliding = latest_cost(budget, half) + cost_ahead(cost, cost_value, half);
        scored = latest_cost(budget, step % FAWAC_EPISODE_STEPS);
        for_shield = sliding > budget->spent ? sliding : budget->spent;
    }
    const double most = cost_terms[cost].largest_ahead;
    budget->forecast = scored + (most < ahead ? most : ahead);
    return !(for_shield <= cost_terms[cost].shield_budget);
}
