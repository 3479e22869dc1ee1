import pytest

from lpl_lightning.features.embedding import Embedder


@pytest.fixture(autouse=True)
def counted_passes(monkeypatch):
    """Give each embedder ``passes``: how many images it and its members have sent through the network."""
    compute = Embedder._compute

    def counting(self, split, images, *arguments):
        features = compute(self, split, images, *arguments)
        vars(self).setdefault("embedded", []).extend(images)
        return features

    def passes(self):
        return len(vars(self).get("embedded", ())) + sum(member.passes for member in vars(self).get("_members", ()))

    monkeypatch.setattr(Embedder, "_compute", counting)
    monkeypatch.setattr(Embedder, "passes", property(passes), raising=False)
