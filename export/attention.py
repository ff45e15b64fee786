"""Export attention as ONNX's one Attention operator, which the CPU, CUDA and TensorRT providers run fused."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from onnxscript import ir, opset18
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

MASK = 3  # its place among the inputs, in PyTorch and in ONNX


@torch.no_grad()
def has_plain_attention(module: nn.Module, pixels: Tensor) -> bool:
    """Whether it attends, and always over [N, heads, tokens, D] with no mask, as fused kernels want."""
    with _AttentionCalls() as calls:
        module(pixels[:1])
    return bool(calls.plain) and all(calls.plain)


def without_attention_maps(module: nn.Module) -> None:
    """`nn.MultiheadAttention`, as in SigLIP's pooling, is fused only if nobody asks for its map."""
    for layer in module.modules():
        if isinstance(layer, nn.MultiheadAttention):
            layer.register_forward_pre_hook(
                lambda _, args, kwargs: (args, kwargs | {"need_weights": False}), with_kwargs=True
            )


def with_separate_projections(module: nn.Module) -> None:
    """`nn.MultiheadAttention` cuts one matrix up on each call, which hides its weights from int8."""
    for layer in module.modules():
        if isinstance(layer, nn.MultiheadAttention) and layer._qkv_same_embed_dim:
            parts = (nn.Parameter(part.clone(), False) for part in layer.in_proj_weight.detach().chunk(3))
            layer.q_proj_weight, layer.k_proj_weight, layer.v_proj_weight = parts
            layer._qkv_same_embed_dim = False


def in_plain_operators(
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    dropout_p: float = 0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Any:
    """Plain attention for runtimes without the operator. PyTorch's version has nodes that OpenCV lacks."""
    op: Any = opset18
    scaled = op.Mul(query, op.Constant(value_float=query.shape[-1] ** -0.5 if scale is None else scale))
    scores = op.MatMul(scaled, op.Transpose(key, perm=[0, 1, 3, 2]))
    return op.MatMul(op.Softmax(scores, axis=3), value)


def drop_empty_masks(graph: ir.Graph) -> None:
    """While it is exported, transformers adds a mask that hides nothing, and rules out flash attention."""
    for node in graph:
        mask = node.inputs[MASK] if node.op_type == "Attention" and len(node.inputs) > MASK else None
        if mask is not None and _is_all_true(mask):
            node.resize_inputs(MASK)


def _is_all_true(value: Any) -> bool:
    if (node := value.producer()) and node.op_type == "Expand":
        return _is_all_true(node.inputs[0])
    constant = value.const_value
    return constant is not None and constant.dtype == ir.DataType.BOOL and bool(constant.numpy().all())


class _AttentionCalls(TorchFunctionMode):
    def __init__(self) -> None:
        self.plain: list[bool] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is F.scaled_dot_product_attention:
            query = args[0] if args else kwargs["query"]
            mask = args[MASK] if len(args) > MASK else kwargs.get("attn_mask")
            special = kwargs.get("is_causal") or kwargs.get("enable_gqa")
            self.plain.append(query.ndim == 4 and mask is None and not special)
        return func(*args, **kwargs)
