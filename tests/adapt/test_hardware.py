import pytest
import torch

from adapt import InputError
from adapt.callback import Terminal, reporting_to
from adapt.hardware import choose_device


@pytest.fixture
def old_card(monkeypatch):
    """PyTorch lists it, and fails at the first kernel."""

    def no_kernel(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device\nand more")

    facts = {"is_available": True, "device_count": 1, "get_device_name": "GeForce GTX 1080"}
    facts |= {"get_device_capability": (6, 1), "get_arch_list": ["sm_75", "sm_90"]}
    for name, value in facts.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    monkeypatch.setattr(torch, "ones", no_kernel)


def test_a_card_that_this_pytorch_cannot_use_is_named_before_any_folder_is_opened(old_card, shift, tmp_path):
    with pytest.raises(
        InputError, match=r"GeForce GTX 1080 \(sm_61\).*has sm_75, sm_90\), or use --device cpu"
    ):
        shift.train(tmp_path / "run", device="cuda", source=tmp_path / "nowhere")


def test_auto_leaves_such_a_card_for_the_cpu_and_says_so(old_card, capsys):
    with reporting_to(Terminal()):
        assert choose_device("auto").type == "cpu"
    assert "Running on the CPU" in capsys.readouterr().err


@pytest.mark.parametrize(("rank", "message"), [("0", "GTX 1080"), ("1", "--nproc-per-node 1")])
def test_one_of_several_processes_never_falls_back(old_card, monkeypatch, rank, message):
    for name, value in {"TORCHELASTIC_RUN_ID": "job", "WORLD_SIZE": "2", "LOCAL_RANK": rank}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=message):
        choose_device("auto")


@pytest.mark.parametrize(("cuda", "message"), [(None, "built without CUDA"), ("13.0", "supports CUDA 13.0")])
def test_a_build_without_cuda_is_told_from_a_missing_driver(monkeypatch, cuda, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    with pytest.raises(InputError, match=message):
        choose_device("cuda")


@pytest.mark.parametrize(("wanted", "chosen"), [("auto", "mps"), ("mps", "mps"), ("cpu", "cpu")])
def test_apples_gpu_is_used_where_there_is_one(monkeypatch, wanted, chosen):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert choose_device(wanted).type == chosen
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    with pytest.raises(InputError, match="Apple silicon"):
        choose_device("mps")
