"""A/B tests: routing, outcomes, the verdict and the guardrail."""
