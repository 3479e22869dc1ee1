"""The heads that keep statistics of the training labels."""

import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import average_precision_score

from lpl_lightning import LPLError, MultiLabelClassifier, MultiLabelLongTailDataModule, SingleLabelClassifier
from lpl_lightning.networks import MLGCNHead, OLTRHead
from lpl_lightning.tuning import HeadTuning
from lpl_lightning.tuning.head_training import Method, train_head
from tests.support.training import SGD, Features, loader, trainer, vectors


def built(head, features=3, classes=4):
    head.build(features, classes)
    return head.double()


def test_oltr_against_the_papers_equations():
    head = built(OLTRHead(scale=7, reach=0.5))
    head.centroids.normal_()
    features = torch.randn(6, 3).double()
    for x, logits in zip(features, head(features)[0], strict=True):
        memory = sum(
            share * centroid for share, centroid in zip(head.recall(x).softmax(0), head.centroids, strict=True)
        )
        nearest = min((x - centroid).norm() for centroid in head.centroids)
        meta = 0.5 * (x + head.select(x).tanh() * memory) / nearest
        squashed = meta.norm() ** 2 / (1 + meta.norm() ** 2) * meta / meta.norm()
        naive = torch.stack([7 * squashed @ weight / weight.norm() for weight in head.last.weight]) + head.last.bias
        torch.testing.assert_close(logits, naive)


def test_oltrs_centroids_start_as_class_means_and_then_follow_the_features():
    head = built(OLTRHead(memory_rate=0.1))
    features, target = torch.randn(8, 3).double(), torch.tensor([0, 1, 0, 0, 1, -100, 2, 0])
    for rows in torch.arange(8).split(3):
        head.learn_from(features[rows], target[rows])
    means = [features[target == own].mean(0) for own in range(3)]
    torch.testing.assert_close(head.centroids, torch.stack([*means, torch.zeros(3)]))
    head.learn_from(features[:1].expand(20, 3), target[:1].expand(20))
    before = head.centroids[0].clone()
    head.learn_from(features[1:2], target[:1])
    torch.testing.assert_close(head.centroids[0], 0.9 * before + 0.1 * features[1])


def test_oltr_has_a_gradient_on_a_centroid_and_at_zero():
    head = built(OLTRHead())
    features = torch.cat([torch.randn(1, 3), torch.zeros(1, 3)]).double().requires_grad_()
    head.learn_from(features[:1], torch.tensor([0]))
    assert torch.autograd.grad(head(features)[0].sum(), features)[0].isfinite().all()


def test_ml_gcn_against_a_graph_built_by_loops():
    torch.manual_seed(0)
    target = (torch.rand(40, 5) < torch.tensor([0.7, 0.4, 0.2, 0.1, 0])).double()
    target[:3, 1] = -1
    head = built(MLGCNHead(width=6), classes=5)
    for part in target.split(16):
        head.learn_from(torch.zeros(len(part), 6).double(), part)

    graph = 0.8 * torch.eye(5, dtype=torch.float64)
    for i in range(4):
        own = target[target[:, i] == 1]
        neighbours = [j for j in range(5) if j != i and (own[:, j] == 1).double().mean() >= 0.4]
        for j in neighbours:
            graph[i, j] = 0.2 / len(neighbours)
    assert graph.count_nonzero() > 7
    roots = torch.diag(graph.sum(1) ** -0.5)
    graph = roots @ graph @ roots
    classifiers = graph @ F.leaky_relu(graph @ head.last.weight, 0.2) @ head.neck.weight
    features = torch.randn(7, 3).double()
    torch.testing.assert_close(head(features)[0], features @ classifiers.T + head.last.bias)


def test_only_training_batches_are_counted():
    model = MultiLabelClassifier(Features(), head=MLGCNHead(width=4), optimizer=SGD)
    trainer().fit(model, loader(multilabel=True), loader(multilabel=True, seed=1))
    target = vectors(multilabel=True).tensors[1]
    torch.testing.assert_close(model.head.together, 2 * target.T @ target)


@pytest.mark.parametrize("make", [OLTRHead, lambda: MLGCNHead(width=16)])
def test_tuning_trains_them_and_a_checkpoint_gives_them_back(make, tmp_path):
    torch.manual_seed(0)
    tuning = HeadTuning(folds=2, steps=20, cache=tmp_path)
    model = MultiLabelClassifier(Features(), head=make(), loss=torch.nn.BCEWithLogitsLoss(), tuning=tuning)
    data, run = vectors([20] * 4, multilabel=True), trainer()
    run.fit(model, MultiLabelLongTailDataModule(train_dataset=data))
    assert model.tuning_record["scores"]["map"] > data.tensors[1].mean() + 0.1
    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = MultiLabelClassifier.load_from_checkpoint(tmp_path / "model.ckpt", loss=model.loss)
    torch.testing.assert_close(loaded.eval()(data.tensors[0]), model.eval()(data.tensors[0]))


@pytest.mark.parametrize("make", [OLTRHead, lambda: MLGCNHead(width=64)])
def test_tuning_ranks_rare_labels_and_gives_them_low_probabilities(make):
    torch.manual_seed(0)
    target = (torch.rand(600, 8) < 0.04).float()
    rows = target @ torch.randn(8, 32) + 0.5 * torch.randn(600, 32)
    rows = (rows - rows.mean(0)) / rows.norm(dim=1).mean()
    head = make()
    head.build(32, 8)
    method = Method("BCE", "", None, torch.nn.BCEWithLogitsLoss())
    order = torch.randperm(400)
    head = train_head(head, rows[:400], target[:400], method, rate=0.01, steps=200, order=lambda epoch: order)
    probabilities = head(rows[400:])[0].detach().sigmoid()
    assert probabilities.mean() < 0.1
    assert average_precision_score(target[400:], probabilities) > 0.8


def test_ml_gcn_refuses_single_labels():
    with pytest.raises(LPLError, match="MLGCNHead is a multi-label head"):
        SingleLabelClassifier(Features(), head=MLGCNHead())
