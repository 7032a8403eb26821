"""Runs the embedding model. Its packages, the `semantic` extra, load only when it is used."""

import os
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from meshnode.errors import MeshnodeError, NotFoundError

MODEL = "Xenova/all-MiniLM-L6-v2"

_TOKENIZER = "tokenizer.json"
_WEIGHTS = "onnx/model_quantized.onnx"
_MAX_TOKENS = 256
_MAX_CHARACTERS = 4096
_OR_OFF = "or run `meshnode search --semantic off`"


def download() -> Path:
    """Fetches the model into Hugging Face's cache, unless it is there, and returns its folder."""
    fetch = _package("huggingface_hub").hf_hub_download

    def folder(**options: bool) -> Path:
        fetch(MODEL, _WEIGHTS, **options)
        return Path(fetch(MODEL, _TOKENIZER, **options)).parent

    try:
        try:
            return folder(local_files_only=True)
        except FileNotFoundError:
            return folder()
    except Exception as error:  # the client passes on whatever its HTTP library raises
        raise MeshnodeError(
            f"cannot download {MODEL} from huggingface.co ({error}); try again, or name a copy"
            " with --model FOLDER"
        ) from error


class Embedder:
    """Turns texts into vectors, each a signed byte for each dimension."""

    def __init__(self, folder: Path) -> None:
        for file in (_TOKENIZER, _WEIGHTS):
            if not (folder / file).is_file():
                raise NotFoundError(
                    f"the model's file {folder / file} is missing; fetch it with"
                    f" `meshnode search --semantic on`, {_OR_OFF}"
                )
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        self._numpy, runtime = _package("numpy"), _package("onnxruntime")
        tokenizers = _package("tokenizers")
        runtime.disable_telemetry_events()
        options = runtime.SessionOptions()
        options.intra_op_num_threads = 1
        try:
            tokenizer = tokenizers.Tokenizer.from_file(folder / _TOKENIZER)
            tokenizer.padding, tokenizer.truncation = None, tokenizers.Truncation(_MAX_TOKENS)
            self._tokenizer = tokenizer.compile()
            self._session = runtime.InferenceSession(
                str(folder / _WEIGHTS), options, providers=["CPUExecutionProvider"]
            )
        except Exception as error:  # neither library has a narrower base class
            raise MeshnodeError(
                f"the model in {folder} cannot be loaded ({error}); replace it, {_OR_OFF}"
            ) from error

    def embed(self, text: str) -> bytes:
        """A text's vector. It takes just one: in a batch, the result depends on the others."""
        numpy = self._numpy
        ids = numpy.array([self._tokenizer.encode(text[:_MAX_CHARACTERS]).ids], dtype=numpy.int64)
        inputs = {
            "input_ids": ids,
            "attention_mask": numpy.ones_like(ids),
            "token_type_ids": numpy.zeros_like(ids),
        }
        mean = self._session.run(None, inputs)[0][0].mean(axis=0)
        return bytes((mean * (127 / abs(mean).max())).round().astype(numpy.int8).tobytes())

    def similarities(self, text: str, vectors: Sequence[bytes]) -> list[float]:
        """The cosine between the text and each vector."""
        numpy = self._numpy
        packed = numpy.frombuffer(b"".join([self.embed(text), *vectors]), dtype=numpy.int8)
        # Sums of these products are whole numbers that float32 holds exactly, in any order.
        rows = packed.reshape(1 + len(vectors), -1).astype(numpy.float32)
        norms = numpy.sqrt(numpy.einsum("ij,ij->i", rows, rows))
        return list((rows[1:] @ rows[0] / (norms[1:] * norms[0])).tolist())


@cache
def load(folder: Path) -> Embedder:
    """The model in a folder, which a process loads once."""
    return Embedder(folder)


def _package(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise NotFoundError(
            f"search by meaning needs the package {error.name}; install meshnode with its"
            f" `semantic` extra, {_OR_OFF}"
        ) from error
