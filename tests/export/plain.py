import subprocess
import sys

OPEN = (
    "import sys, onnxruntime; onnxruntime.InferenceSession(sys.argv[1], providers=['CPUExecutionProvider'])"
)


def opens_in_a_plain_session(path):
    """With ONNX Runtime's default options, in a process that may crash."""
    return subprocess.run([sys.executable, "-c", OPEN, path], check=False).returncode == 0
