"""A tiny model of random weights from each family of backbones, in a folder as its authors publish it."""

import json

import timm
import torch
import transformers as hf

SIDE = 16
LAYERS = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
VIT = LAYERS | {"image_size": SIDE, "patch_size": 4}
TEXT = LAYERS | {"vocab_size": 8, "bos_token_id": 0, "eos_token_id": 1}
SQUARE = {"height": SIDE, "width": SIDE}
CROP = {"size": {"shortest_edge": SIDE}, "crop_size": SQUARE}
STAGE = {"depths": [1], "hidden_sizes": [16]}

# family -> its model, and its image processor
FAMILIES = {
    "clip": lambda: (
        hf.CLIPModel(hf.CLIPConfig(vision_config=VIT, text_config=TEXT)),
        hf.CLIPImageProcessor(**CROP),
    ),
    "siglip": lambda: (
        hf.SiglipModel(hf.SiglipConfig(vision_config=VIT, text_config=TEXT)),
        hf.SiglipImageProcessor(size=SQUARE),
    ),
    "siglip2": lambda: (
        hf.Siglip2Model(
            hf.Siglip2Config(vision_config=LAYERS | {"patch_size": 4, "num_patches": 16}, text_config=TEXT)
        ),
        hf.Siglip2ImageProcessor(patch_size=4, max_num_patches=16),
    ),
    "mae": lambda: (hf.ViTMAEModel(hf.ViTMAEConfig(**VIT)), hf.ViTImageProcessor(size=SQUARE)),
    "ijepa": lambda: (hf.IJepaModel(hf.IJepaConfig(**VIT)), hf.ViTImageProcessor(size=SQUARE)),
    "segformer": lambda: (
        hf.SegformerModel(hf.SegformerConfig(num_encoder_blocks=1, sr_ratios=[2], **STAGE)),
        hf.SegformerImageProcessor(size=SQUARE),
    ),
    "mobilevit": lambda: (_mobilevit(), hf.MobileViTImageProcessor(**CROP)),
    "resnet": lambda: (
        hf.ResNetModel(hf.ResNetConfig(embedding_size=8, layer_type="basic", **STAGE)),
        hf.ConvNextImageProcessor(size={"shortest_edge": SIDE}, crop_pct=1.0),
    ),
}
TIMM_CARD = {"input_size": [3, SIDE, SIDE], "mean": [0.1, 0.2, 0.3], "std": [0.4, 0.5, 0.6]}


def _mobilevit():
    sizes = {"hidden_sizes": [8] * 3, "neck_hidden_sizes": [8] * 7, "num_attention_heads": 1}
    return hf.MobileViTModel(hf.MobileViTConfig(**sizes, output_stride=8, initializer_range=0.3))


def publish(family, folder):
    """Write the folder, and return the model and its processor."""
    torch.manual_seed(0)
    if family == "timm":
        model = timm.create_model("test_resnet").eval()
        timm.models.save_for_hf(model, folder, safe_serialization=True)
        config = json.loads((folder / "config.json").read_text())
        config["pretrained_cfg"] |= TIMM_CARD | {"crop_pct": 1.0}
        (folder / "config.json").write_text(json.dumps(config))
        return model, hf.AutoImageProcessor.from_pretrained(folder)
    model, processor = FAMILIES[family]()
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    return model.eval(), processor
