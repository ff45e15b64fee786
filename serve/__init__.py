"""An ONNX file in, answers out. Nothing here imports torch.

Each line uses only the lines below it.

    launch, predict, explain   the commands
    service                    the BentoML service with its routes
    watch, supervisor          taking up a new model, and the process that starts the workers
    model, predictions_file    `load`, which needs no server, and the CSV, which can be continued
    web/                       HTTP: the gate, other sites, uploads, OpenAPI and the page
    worker/                    decoding, batching, drift, metrics and keeping
    store                      kept images, with their answers and corrections
    classifier                 one model, and what it says of an image
    settings, answers          the server's variables, and its JSON and refusals
    sessions, decisions        ONNX Runtime, and the rule that gives an image one label or several
    model_card                 what a file promises
    machine                    the devices, which --help needs without the rest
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
