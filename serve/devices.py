"""The devices that a user can ask for. Light, so that `--help` need not load ONNX Runtime."""

from typing import Literal, get_args

Device = Literal["auto", "cpu", "cuda", "tensorrt"]
DEVICES: tuple[Device, ...] = get_args(Device)
