"""An ONNX file in, answers out. Nothing here imports torch.

Each line uses only the lines below it.

    launch, predict, explain      the commands
    service                       the BentoML service with its routes
    model, bulk, listing          `load`, and many images through one model with no server
    predictions_file              the CSV, which can be continued
    hosting/                      running under BentoML
    web/                          HTTP: the gate, other sites, uploads, OpenAPI and the page
    worker/                       decoding, batching, drift and metrics
    settings, refusals            the server's variables, and its ways to say no
    classifier, heat_maps         one model, and what it says of an image
    answers, review               the JSON, and the rule that sends an answer to review
    sessions, model_card, machine ONNX Runtime, what a file promises, and the hardware
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from serve.model import load

__all__ = ["load"]


def __getattr__(name: str) -> Any:
    if name != "load":
        raise AttributeError(f"module 'serve' has no attribute '{name}'")
    from serve.model import load  # late, so that --help is quick

    return load
