import torch

from adapt.data.augmentation import restyled


def test_images_take_on_the_brightness_of_the_styles_and_keep_their_shapes():
    torch.manual_seed(0)
    images, styles = 0.5 + torch.rand(64, 3, 15, 15) / 2, torch.rand(4, 3, 15, 15) / 4
    changed = restyled(images, styles)
    assert styles.mean() + 0.1 < changed.mean() < images.mean() - 0.1
    for pair in torch.stack([images, changed], 1).flatten(2):
        assert torch.corrcoef(pair)[0, 1] > 0.6


def test_an_image_in_its_own_style_is_unchanged():
    torch.manual_seed(0)
    image = torch.rand(1, 1, 9, 12)
    torch.testing.assert_close(restyled(image.expand(8, -1, -1, -1), image), image.expand(8, -1, -1, -1))
