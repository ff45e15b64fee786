"""An ONNX file in, answers out. Nothing here imports torch.

Each line uses only the lines below it.

    launch, predict, service      the two commands, and the BentoML service with its routes
    hosting/                      running under BentoML
    web/                          HTTP: the gate, uploads, OpenAPI and the page
    worker/                       decoding, batching, drift and metrics
    settings, refusals            the server's variables, and its ways to say no
    classifier, answers           one model, and what it says of an image
    sessions, model_card, machine ONNX Runtime, what a file promises, and the hardware
"""
