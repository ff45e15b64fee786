import pytest
from PIL import Image

from adapt.images.patterns import patterns


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("pictures") / "picture.jpg" for _ in range(2)]
    for path, shape in zip(paths, [(190, 333, 3), (401, 250, 3)], strict=True):
        Image.fromarray(patterns(1, shape)[0]).save(path)
    return paths
