import io
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import torch
from PIL import Image

from lpl_lightning.estimators import ImageEmbedder
from lpl_lightning.labelling.server import create_app, serving
from lpl_lightning.labelling.session import Session
from lpl_lightning.utilities.messages import LPLError
from tests.support import photos
from tests.support.commands import rows
from tests.support.hub_models import TRANSFORMER, save_model

MARKUP = "<img src=x onerror=alert(1)>"


def session_of(size=6, task=None):
    """Image number n shows the colour n % 3."""
    random = np.random.RandomState(0)
    for number in range(size):
        photos.paint(f"d/{number}.png", [number % 3], random)
    return Session("d", ImageEmbedder("model", precision="float32"), task=task)


def client_of(session):
    return create_app(session, "secret").test_client()


def labels():
    return {row["image"]: row.get("label", row.get("labels")) for row in rows("d/labels.csv")}


@pytest.mark.parametrize(
    ("token", "headers"),
    [
        ("", {}),
        ("wröng", {}),
        ("secret", {"Host": "example.test"}),
        ("secret", {"Host": "localhost.example.test"}),
        ("secret", {"Origin": "http://example.test"}),
        ("secret", {"Origin": "http://localhost:1"}),
        ("secret", {"Origin": "null"}),
    ],
)
def test_every_route_needs_the_token_and_our_own_host_and_origin(token, headers):
    client = client_of(session_of())
    body = {"changes": [["0.png", None, ["cat"]]]}
    for rule in client.application.url_map.iter_rules():
        method = "POST" if "POST" in rule.methods else "GET"
        assert client.open(f"{rule}?token={token}", method=method, headers=headers, json=body).status_code == 403
    assert not Path("d/labels.csv").exists()


def test_only_thumbnails_of_the_folders_images_are_served():
    Image.new("RGB", (900, 600)).save(Path("outside.png"))
    Path("d").mkdir()
    Image.new("RGB", (900, 600)).save("d/wide.png")
    Path("d/labels.csv").write_text("image,label\n0.png,cat\n")
    client = client_of(session_of())
    thumbnail = Image.open(io.BytesIO(client.get("/image?token=secret&name=wide.png").data))
    assert (thumbnail.format, thumbnail.width) == ("JPEG", 256)
    for name in ("../outside.png", Path("outside.png").resolve(), "labels.csv", ""):
        assert client.get(f"/image?token=secret&name={name}").status_code == 404


@pytest.mark.parametrize("changes", [None, [1], [["0.png", None, "cat"]], [["../x.png", None, ["cat"]]]])
def test_a_malformed_change_is_refused(changes):
    answer = client_of(session_of()).post("/labels?token=secret", json={"changes": changes})
    assert answer.status_code == 400 and answer.json["error"]
    assert not Path("d/labels.csv").exists()


def test_the_server_listens_on_loopback_and_names_a_taken_port():
    session = session_of()
    with serving(session, 0) as address:
        assert urlsplit(address).hostname == "127.0.0.1"
        with pytest.raises(LPLError, match="--port"), serving(session, urlsplit(address).port):
            pass


def test_images_can_be_labelled_before_any_is_embedded():
    client = client_of(session_of())
    client.post("/labels?token=secret", json={"changes": [["0.png", None, ["cat"]]]})
    client.post("/labels?token=secret", json={"changes": [], "skip": ["1.png"]})
    cards = client.get("/cards?token=secret&view=next").json
    assert sorted(card["image"] for card in cards) == ["2.png", "3.png", "4.png", "5.png"]
    assert client.get("/state?token=secret").json["embedding"]
    assert client.get("/score?token=secret").json["curve"] == []


def test_words_are_compared_as_the_whole_model_does():
    import transformers as hf
    from tokenizers import Tokenizer, models, pre_tokenizers

    save_model("model")  # for its image processor
    tower = TRANSFORMER | {"intermediate_size": 16}
    text = tower | {"vocab_size": 3, "max_position_embeddings": 4, "bos_token_id": 0, "eos_token_id": 0}
    model = hf.SiglipModel(hf.SiglipConfig(vision_config=tower, text_config=text)).eval()
    model.save_pretrained("model")
    words = Tokenizer(models.WordLevel({"_": 0, "red": 1, "fox": 2}, unk_token="_"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    hf.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="_").save_pretrained("model")
    session = session_of()
    session.embed()

    pixels = torch.from_numpy(np.stack([Image.open(f"d/{number}.png") for number in range(6)])) / 255
    pixels = ((pixels - torch.tensor([0.5, 0.4, 0.3])) / torch.tensor([0.2, 0.3, 0.4])).permute(0, 3, 1, 2)
    expected = model(input_ids=torch.tensor([[1, 2, 0, 0]]), pixel_values=pixels).logits_per_text[0]
    found = [card.image for card in session.like_words("Red fox", 6)]
    assert found == [f"{number}.png" for number in expected.argsort(descending=True)]
