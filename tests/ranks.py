"""Two real processes with torchrun's variables and store, but with no agent to stop one for the other's sake.

They are forked from one that has done the imports, which are most of a short job's time.
"""

import multiprocessing
import os
import sys
import time

from torch.distributed import TCPStore

from benchmarks.serving.servers import HOST

PATIENCE_SECONDS = 120
context = multiprocessing.get_context("forkserver")
context.set_forkserver_preload(["adapt.pipeline.stages", __name__])


def on_two_machines(work, folder, *arguments):
    """Call `work(rank, *arguments)` in each. Returns their exit statuses and their joint error output."""
    store = TCPStore(HOST, 0, is_master=True, wait_for_workers=False)
    processes = [
        context.Process(target=_as_rank, args=(rank, store.port, folder, work, arguments)) for rank in (0, 1)
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join(PATIENCE_SECONDS)
        process.kill()
    return [process.exitcode for process in processes], (folder / "errors").read_text()


def _as_rank(rank, port, folder, work, arguments):
    os.environ |= {"MASTER_ADDR": HOST, "MASTER_PORT": str(port), "TORCHELASTIC_USE_AGENT_STORE": "True"}
    os.environ |= {
        "RANK": str(rank),
        "GROUP_RANK": str(rank),
        "WORLD_SIZE": "2",
        "TORCHELASTIC_RUN_ID": "test",
    }
    os.environ |= {"LOCAL_RANK": "0", "LOCAL_WORLD_SIZE": "1", "DWT_MEC_CACHE": str(folder / f"cache-{rank}")}
    with open(folder / "errors", "a") as errors:
        os.dup2(errors.fileno(), sys.stderr.fileno())
    work(rank, *arguments)


def train(rank, settings, failing=None, error=None):
    """Train with this rank's settings. One rank may fail in its first step, while the other hears nothing."""
    from adapt.train import train
    from adapt.training.step import Learner

    def step(*_):
        if rank == failing:
            (settings[rank].out.parent / "failed").touch()
            raise error
        time.sleep(3 * PATIENCE_SECONDS)  # as in one of NCCL's collectives

    if error:
        Learner.step = step
    train(settings[rank])


def refresh(rank, settings):
    """Check the features of each refresh against the first rank's own, and write what the second embeds."""
    import torch

    from adapt.data.domains import Domain
    from adapt.training import estimates

    shared, outputs = estimates._current_features, Domain.outputs

    def checked(state, domain, rows):
        features = shared(state, domain, rows)
        torch.testing.assert_close(features, outputs(domain, state.model, rows).features, atol=1e-4, rtol=0)
        print(f"a refresh took {len(rows)}", file=sys.stderr)
        return features

    def counted(domain, model, rows, statistics):
        print(f"rank 1 embedded {len(rows)}", file=sys.stderr)
        return outputs(domain, model, rows, statistics)

    estimates._current_features, Domain.outputs = checked, counted if rank else outputs
    train(rank, [settings] * 2)


def train_apart(rank, settings, root):
    os.chdir(root / str(rank))
    train(rank, [settings] * 2)


def compute_features(rank, folders):
    """Check the features of this rank's folder, and write how many of them it computed."""
    import torch

    from adapt.data.collection import collect
    from adapt.data.features import inputs_for
    from adapt.data.rows import RowCache
    from adapt.images.datasets import scan_images
    from adapt.nn.backbones import Backbone
    from adapt.nn.classifier import ModelConfig, as_inputs
    from adapt.nn.networks import build

    torch.distributed.init_process_group("gloo")
    torch.manual_seed(0)
    backbone = Backbone(library="small", name="digits", image_size=16)
    model = build(ModelConfig(backbone=backbone, classes=["a"], sources=["s"], targets=["t"], frozen=True))
    images = [collect(each, scan_images(each), model.config.spec, RowCache()) for each in folders[rank]]
    wanted = [model.encoder(as_inputs(each.pixels.take(range(len(each))))) for each in images]
    counts = []
    model.encoder.register_forward_pre_hook(lambda _, inputs: counts.append(len(inputs[0].unique(dim=0))))
    cpu = torch.device("cpu")
    found = [inputs_for(model, each.pixels, RowCache(), cpu, together=True) for each in images[:1]]
    if rank == 0:  # as when a script goes on to evaluate in one process
        found.append(inputs_for(model, images[1].pixels, RowCache(), cpu))
    torch.testing.assert_close([each.take(range(len(each))) for each in found], wanted)
    print(f"rank {rank} computed {sum(counts)}", file=sys.stderr)
