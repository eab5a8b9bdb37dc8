/* The policy {{ name | c_string }}, version {{ version | c_string }}. Written by `fawac export c`. Do not edit it. */
#include "fawac_policy.h"

#include <math.h>
#include <stddef.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Build this file without -ffast-math and -Ofast, under which a NaN could read as feasible."
#endif

{% include "kernels.c" %}

/* The graph. */

{% for array, values in graph.constants.items() %}
ALIGNED static const float {{ array }}[] = {{ values }};
{% endfor %}
{% for function, lines in graph.functions.items() %}

{% if loop.first %}
static void compute_{{ function }}(fawac_graph *restrict g) {
{% else %}
static void compute_{{ function }}(const fawac_graph *restrict g, float *restrict out) {
{% endif %}
{% for line in lines %}
    {{ line }}
{% endfor %}
}
{% endfor %}

{% include "budget.c" %}

{% include "monitor.c" %}

{% include "findings.c" %}
