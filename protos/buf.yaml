version: v2
lint:
  use:
    - STANDARD
  ignore_only:
    # GetAction and StreamActions share their messages, so that they cannot drift apart.
    RPC_REQUEST_RESPONSE_UNIQUE:
      - fawac/v1/policy.proto
    RPC_REQUEST_STANDARD_NAME:
      - fawac/v1/policy.proto
    RPC_RESPONSE_STANDARD_NAME:
      - fawac/v1/policy.proto
  # The Open Inference Protocol fixes its own names.
  ignore:
    - fawac_serving/inference
breaking:
  use:
    - FILE
