"""The same graph behind MLServer, which imports this in its own environment."""

import onnxruntime
from mlserver import MLModel
from mlserver.codecs import NumpyCodec
from mlserver.types import InferenceRequest, InferenceResponse

OUTPUTS = ["action", "cost_value"]


class Policy(MLModel):
    async def load(self) -> bool:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(self.settings.parameters.uri, options)
        return True

    async def predict(self, payload: InferenceRequest) -> InferenceResponse:
        observation = NumpyCodec.decode_input(payload.inputs[0])
        arrays = self._session.run(OUTPUTS, {"observation": observation})
        outputs = list(map(NumpyCodec.encode_output, OUTPUTS, arrays))
        return InferenceResponse(model_name=self.name, outputs=outputs)
