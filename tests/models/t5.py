"""google/flan-t5-small in numpy, with greedy decoding. The first use downloads it (310 MB)."""

import json
from pathlib import Path

import numpy
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

MODEL = "google/flan-t5-small"


def fetch(name):
    try:
        return Path(hf_hub_download(MODEL, name, local_files_only=True))
    except FileNotFoundError:
        return Path(hf_hub_download(MODEL, name))


def read_weights(path):
    """A safetensors file is the length of a JSON header, that header, and the tensors' bytes."""
    content = path.read_bytes()
    start = 8 + int.from_bytes(content[:8], "little")
    header = json.loads(content[8:start])
    header.pop("__metadata__", None)
    weights = {}
    for name, about in header.items():
        assert about["dtype"] == "F32"
        first, end = about["data_offsets"]
        flat = numpy.frombuffer(content, "<f4", (end - first) // 4, start + first)
        weights[name] = numpy.require(flat, requirements="A").reshape(about["shape"])
    return weights


class T5:
    def __init__(self):
        self._config = json.loads(fetch("config.json").read_text())
        self._tokenizer = Tokenizer.from_file(fetch("tokenizer.json")).compile()
        self._weights = read_weights(fetch("model.safetensors"))

    def generate(self, prompt, max_tokens):
        source = self._run("encoder", self._tokenizer.encode(prompt).ids, {})
        remembered = {}
        ids = [self._config["decoder_start_token_id"]]
        while len(ids) <= max_tokens and ids[-1] != self._config["eos_token_id"]:
            state = self._run("decoder", ids[-1:], remembered, source, position=len(ids) - 1)
            ids.append(int(self._linear("lm_head", state).argmax()))
        return self._tokenizer.decode(ids, skip_special_tokens=True)

    def _run(self, stack, ids, remembered, source=None, position=0):
        """The decoder takes one token at a time. `remembered` has the earlier keys and values."""
        state = self._weights["shared.weight"][list(ids)]
        bias = self._position_bias(stack, position, len(ids))
        for block in range(self._config["num_layers"]):
            layers = (f"{stack}.block.{block}.layer.{index}" for index in range(3))
            layer = next(layers)
            normed, name = self._norm(f"{layer}.layer_norm", state), f"{layer}.SelfAttention"
            self._remember(name, normed, remembered)
            state = state + self._attend(name, normed, remembered[name], bias)
            if source is not None:
                layer = next(layers)
                normed, name = self._norm(f"{layer}.layer_norm", state), f"{layer}.EncDecAttention"
                if name not in remembered:
                    self._remember(name, source, remembered)
                state = state + self._attend(name, normed, remembered[name], 0)
            layer = next(layers)
            normed = self._norm(f"{layer}.layer_norm", state)
            state = state + self._feed_forward(f"{layer}.DenseReluDense", normed)
        return self._norm(f"{stack}.final_layer_norm", state)

    def _remember(self, name, state, remembered):
        pair = numpy.stack([self._heads(f"{name}.{part}", state) for part in "kv"])
        remembered[name] = numpy.concatenate([remembered.get(name, pair[:, :, :0]), pair], axis=2)

    def _attend(self, name, state, pair, bias):
        keys, values = pair
        scores = self._heads(f"{name}.q", state) @ keys.swapaxes(1, 2) + bias
        shares = numpy.exp(scores - scores.max(axis=-1, keepdims=True))
        mixed = shares / shares.sum(axis=-1, keepdims=True) @ values
        return self._linear(f"{name}.o", mixed.swapaxes(0, 1).reshape(len(state), -1))

    def _position_bias(self, stack, position, count):
        """A near distance has a bucket of its own, and far ones share on a logarithmic scale."""
        ahead = numpy.arange(position + count) - numpy.arange(position, position + count)[:, None]
        buckets = self._config["relative_attention_num_buckets"] // (2 if stack == "encoder" else 1)
        near, distance = buckets // 2, abs(ahead)
        span = numpy.log(self._config["relative_attention_max_distance"] / near)
        far = near + (numpy.log(numpy.maximum(distance, near) / near) / span * near).astype(int)
        bucket = numpy.where(distance < near, distance, numpy.minimum(far, buckets - 1))
        name = f"{stack}.block.0.layer.0.SelfAttention.relative_attention_bias.weight"
        return self._weights[name][bucket + buckets * (ahead > 0)].transpose(2, 0, 1)

    def _feed_forward(self, name, state):
        x = self._linear(f"{name}.wi_0", state)
        gelu = x / 2 * (1 + numpy.tanh((2 / numpy.pi) ** 0.5 * (x + 0.044715 * x * x * x)))
        return self._linear(f"{name}.wo", gelu * self._linear(f"{name}.wi_1", state))

    def _heads(self, name, state):
        return (
            self._linear(name, state).reshape(len(state), -1, self._config["d_kv"]).swapaxes(0, 1)
        )

    def _norm(self, name, state):
        power = (state * state).mean(axis=-1, keepdims=True) + self._config["layer_norm_epsilon"]
        return state / numpy.sqrt(power) * self._weights[f"{name}.weight"]

    def _linear(self, name, state):
        return state @ self._weights[f"{name}.weight"].T
