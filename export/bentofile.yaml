# `bentoml build` packs model.onnx, from beside this file, with the code that serves it.
# export/bentofile.yaml is the same file, for the installed package: a link would not survive Git for Windows.
service: serve.service:ImageClassifier
name: dwt_mec
description: An image classifier adapted with dwt-mec. GET /docs.json describes its routes.
include:
  - /model.onnx
  - /serve/
  - /adapt/__init__.py
  - /adapt/errors.py
  - /adapt/files.py
  - /adapt/images/
python:
  # Locking would make every build need the network.
  lock_packages: false
  packages:
    # The extras are the CUDA and cuDNN libraries: the host needs only NVIDIA's driver.
    - onnxruntime-gpu[cuda,cudnn]>=1.32,<1.33; platform_machine == "x86_64"
    - onnxruntime>=1.32,<1.33; platform_machine != "x86_64"
    - filelock>=3.15
    - imagecodecs>=2026.3.6
    - joblib>=1.4
    - numpy>=2
    - pillow>=13
    - pi-heif>=1.1
    - prometheus-client>=0.18
    - psutil>=5.9
    - pydantic>=2.9
    - pydantic-settings>=2.7
    - pydicom>=3.0.1
    - starlette>=1.11
    - tifffile>=2026.3.3
# These are set in the container image alone.
envs:
  - {name: BENTOML_HOST, value: 0.0.0.0}
  - {name: BENTOML_DO_NOT_TRACK, value: "true"}
  - {name: NVIDIA_DRIVER_CAPABILITIES, value: "compute,utility"}
