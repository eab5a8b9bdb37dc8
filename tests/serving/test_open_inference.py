import json
import subprocess
import sys

import pytest

from fawac_serving.inference.open_inference_pb2 import ModelInferRequest
from fawac_serving.inference.open_inference_pb2_grpc import GRPCInferenceServiceStub
from tests.support import refusal

# In a process of its own: two sets of the protocol's stubs cannot share one.
TRITON = """
import json, sys, numpy, tritonclient.grpc as triton
client = triton.InferenceServerClient(sys.argv[1])
rows = triton.InferInput("observation", [2, 3], "FP32")
rows.set_data_from_numpy(numpy.array([[0, 1, 0], [1, 9, 2]], "f"))
result = client.infer("b", [rows], request_id="seven")
names = ("action", "cost_value", "feasible", "out_of_distribution")
config = client.get_model_config("b").config
tensors = config.input[0], config.output[0], config.output[2]
print(json.dumps({
    "up": [client.is_server_live(), client.is_server_ready(), client.is_model_ready("b"),
           client.is_model_ready("c")],
    "name": client.get_server_metadata().name,
    "shape": list(client.get_model_metadata("b").inputs[0].shape),
    "config": [config.max_batch_size, [[x.name, x.data_type, *x.dims] for x in tensors]],
    "id": result.get_response().id,
    "outputs": [result.as_numpy(name).tolist() for name in names],
}))
"""


@pytest.mark.slow
def test_the_real_triton_client_gets_a_batch(mirror):
    assert json.loads(subprocess.check_output([sys.executable, "-c", TRITON, mirror.address])) == {
        "up": [True, True, True, False],
        "name": "fawac",
        "shape": [-1, 3],
        "config": [4096, [["observation", 11, 3], ["action", 11, 1], ["feasible", 1]]],
        "id": "seven",
        "outputs": [[[2], [1]], [1, 9], [True, False], [False, True]],
    }
    assert mirror.metric("fawac_infeasible_states_total", policy="b") == 1


def infer(server, values=(0, 5, 0), shape=(1, 3), **fields):
    request = ModelInferRequest(**{"model_name": "a"} | fields)
    tensor = request.inputs.add(name="observation", datatype="FP32", shape=shape)
    tensor.contents.fp32_contents.extend(values)
    return GRPCInferenceServiceStub(server.channel).ModelInfer(request)


def test_listed_contents_are_answered_in_kind(mirror):
    (output,) = infer(mirror, outputs=[{"name": "cost_value"}]).outputs
    assert output.contents.fp32_contents == [5]


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"shape": (2, 3)}, "INVALID_ARGUMENT"),
        ({"shape": (-1, 3)}, "INVALID_ARGUMENT"),
        ({"values": (0, float("nan"), 0)}, "INVALID_ARGUMENT"),
        ({"raw_input_contents": [bytes(12)]}, "INVALID_ARGUMENT"),
        ({"values": [0] * 15_000, "shape": (5000, 3)}, "INVALID_ARGUMENT"),
        ({"outputs": [{"name": "x"}]}, "INVALID_ARGUMENT"),
        ({"model_version": "0"}, "NOT_FOUND"),
        ({"values": (-1, 0, 0)}, "INTERNAL"),
    ],
)
def test_a_bad_request_gets_its_code(mirror, fields, code):
    assert refusal(infer, mirror, **fields)[0] == code
