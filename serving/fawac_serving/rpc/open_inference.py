"""The Open Inference Protocol v2: each row is a GetAction that names its policy and no robot."""

import time

import numpy as np

from fawac import __version__
from fawac.arrays import Floats
from fawac.bundle.runtime import INPUT
from fawac.errors import InvalidRequestError, NotFoundError
from fawac.v1.policy_pb2 import GetActionRequest, GetActionResponse
from fawac_serving.acting.catalog import LoadedPolicy
from fawac_serving.acting.decision import Step, check_observation
from fawac_serving.acting.stream_memory import no_memory_error
from fawac_serving.config import MAX_BATCH_ROWS
from fawac_serving.inference import open_inference_pb2 as pb
from fawac_serving.rpc.status import Context, FrontEnd, unary

PLATFORM = "onnx_onnxv1"
NUMPY_TYPES = {"FP32": "<f4", "FP64": "<f8", "BOOL": "?"}
OUTPUTS = {
    "action": "FP32",
    "cost_value": "FP32",
    "feasible": "BOOL",
    "out_of_distribution": "BOOL",
    "shielded": "BOOL",
    "risk": "FP32",
}


class OpenInferenceService(FrontEnd):
    """Implements the service of open_inference.proto, which describes each RPC."""

    def _policy(self, name: str, version: str) -> LoadedPolicy:
        policy = self.service.catalog.get(name)
        if version not in ("", policy.version):
            raise NotFoundError(f"{name} is at version {policy.version}.")
        return policy

    async def ServerLive(self, *_: object) -> pb.ServerLiveResponse:
        """Answer yes."""
        return pb.ServerLiveResponse(live=True)

    async def ServerReady(self, *_: object) -> pb.ServerReadyResponse:
        """Answer yes: the port opens only once the policies are loaded."""
        return pb.ServerReadyResponse(ready=True)

    async def ServerMetadata(self, *_: object) -> pb.ServerMetadataResponse:
        """Return the server's name and version."""
        return pb.ServerMetadataResponse(name="fawac", version=__version__)

    async def ModelReady(self, request: pb.ModelReadyRequest, _: Context) -> pb.ModelReadyResponse:
        """Say whether this policy is loaded, at this version if one is given."""
        policy = self.service.catalog.policies.get(request.name)
        return pb.ModelReadyResponse(ready=bool(policy and request.version in ("", policy.version)))

    @unary
    async def ModelMetadata(
        self, request: pb.ModelMetadataRequest, _: Context
    ) -> pb.ModelMetadataResponse:
        """Describe a policy's input and outputs."""
        policy = self._policy(request.name, request.version)
        response = pb.ModelMetadataResponse(
            name=policy.name, versions=[policy.version], platform=PLATFORM
        )
        response.inputs.add(name=INPUT, datatype="FP32", shape=[-1, policy.observation_dim])
        for name, datatype in OUTPUTS.items():
            response.outputs.add(name=name, datatype=datatype, shape=[-1, *_dims(policy, name)])
        return response

    @unary
    async def ModelConfig(
        self, request: pb.ModelConfigRequest, _: Context
    ) -> pb.ModelConfigResponse:
        """Describe a policy in Triton's form."""
        policy = self._policy(request.name, request.version)
        config = pb.ModelConfig(name=policy.name, platform=PLATFORM, max_batch_size=MAX_BATCH_ROWS)
        config.input.add(name=INPUT, data_type="TYPE_FP32", dims=[policy.observation_dim])
        for name, datatype in OUTPUTS.items():
            config.output.add(name=name, data_type=f"TYPE_{datatype}", dims=_dims(policy, name))
        return pb.ModelConfigResponse(config=config)

    @unary
    async def ModelInfer(self, request: pb.ModelInferRequest, _: Context) -> pb.ModelInferResponse:
        """Answer each row of a batch of observations."""
        policy = self._policy(request.model_name, request.model_version)
        if policy.needs_memory:
            raise no_memory_error(policy)
        if not policy.settings.has_actor:
            raise InvalidRequestError(
                f"{policy.name} has no actor. Use GetAction, with own_action."
            )
        wanted = list(dict.fromkeys(output.name for output in request.outputs)) or list(OUTPUTS)
        if not set(wanted) <= OUTPUTS.keys():
            raise InvalidRequestError(f"The outputs are: {', '.join(OUTPUTS)}.")
        answers = self._decide(policy, _observations(request, policy))

        response = pb.ModelInferResponse(
            model_name=policy.name, model_version=policy.version, id=request.id
        )
        for name in wanted:
            values = np.array([getattr(each, name) for each in answers], NUMPY_TYPES[OUTPUTS[name]])
            tensor = response.outputs.add(name=name, datatype=OUTPUTS[name], shape=values.shape)
            if request.raw_input_contents:  # Answer in the form that the client itself uses.
                response.raw_output_contents.append(values.tobytes())
            else:
                field = getattr(tensor.contents, f"{tensor.datatype.lower()}_contents")
                field.extend(values.ravel().tolist())
        return response

    def _decide(self, policy: LoadedPolicy, observations: Floats) -> list[GetActionResponse]:
        anonymous = GetActionRequest()
        now = time.monotonic()
        rows = observations.tolist()
        for row in rows:
            check_observation(policy, row)
        steps = [Step(anonymous, row, policy, None, now) for row in rows]
        answers = []
        for answer in self.service.decider.decide(policy, steps):
            if isinstance(answer, Exception):
                raise answer
            answers.append(answer)
        return answers


def _dims(policy: LoadedPolicy, output: str) -> list[int]:
    return [policy.manifest.action_dim] if output == "action" else []


def _observations(request: pb.ModelInferRequest, policy: LoadedPolicy) -> Floats:
    """Return the request's input, shape [N, observation_dim], or raise InvalidRequestError."""
    size = policy.observation_dim
    bad_input = InvalidRequestError(
        f"Send one FP32 input named {INPUT!r} of shape [N, {size}], N from 1 to {MAX_BATCH_ROWS}, "
        "with that many values in either contents or raw_input_contents."
    )
    if len(request.inputs) != 1:
        raise bad_input
    tensor = request.inputs[0]
    shape = list(tensor.shape)
    if tensor.name != INPUT or tensor.datatype not in ("FP32", "FP64") or len(shape) != 2:
        raise bad_input
    rows, columns = shape
    if columns != size or not 1 <= rows <= MAX_BATCH_ROWS:
        raise bad_input

    # The protocol takes the values either as bytes or as a list.
    dtype = np.dtype(NUMPY_TYPES[tensor.datatype])
    raw = request.raw_input_contents
    listed = getattr(tensor.contents, f"{tensor.datatype.lower()}_contents")
    if not listed and len(raw) == 1 and len(raw[0]) == rows * size * dtype.itemsize:
        values = np.frombuffer(raw[0], dtype)
    elif not raw and len(listed) == rows * size:
        values = np.array(listed[:], dtype)
    else:
        raise bad_input

    with np.errstate(over="ignore"):  # What overflows is refused later, as not finite.
        return values.reshape(shape).astype(np.float32)
