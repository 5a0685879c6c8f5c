import copy

import pytest
import torch
from torch import nn

from cpf_torch.errors import InputError, TrainingError
from cpf_torch.models import MLP, DeepHit, DeepSurv
from cpf_torch.models.neural.replicate import Replicate
from cpf_torch.models.neural.stack import Stack
from cpf_torch.models.neural.stacked_layers import DropoutMasks, by_member
from cpf_torch.models.neural.wrapped import Wrapped
from cpf_torch.models.training import Schedule, stack_size, train, train_stack
from cpf_torch.outcomes import Categorical, CompetingRisks, Continuous, Survival

SCHEDULE = Schedule(batch_size=16, patience=2, validation_fraction=0.25, max_epochs=12)
CASES = {
    "continuous": (MLP, {"l1": 0.01, "output_l1": 0.03, "output_bias_l1": 0.02}),
    "positive": (MLP, {"activation": "leaky_relu", "batch_norm": True, "final_relu": True, "init": "glorot"}),
    "binary": (MLP, {"n_classes": 2, "weight_decay": 0.01}),
    "multiclass": (MLP, {"n_classes": 3, "activation": "tanh", "init": "he"}),
    "survival": (DeepSurv, {"batch_norm": True, "weight_decay": 0.01}),
    "breslow": (DeepSurv, {"ties": "breslow", "activation": "silu"}),
    "untied": (DeepSurv, {"gate_penalty": 0.02}),
    "gated": (MLP, {"gate_penalty": 0.02, "l1": 0.01}),
    "competing": (DeepHit, {"batch_norm": True, "cuts": 4, "ranking_weight": 0.1, "weight_decay": 0.1}),
}


def problem(case, seed, rows=108, **options):
    """108 rows leave 81 for training: five batches of 16 and one row over."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(rows, 6, generator=generator)
    signal = X[:, 0] + 0.5 * torch.randn(rows, generator=generator)
    event = torch.randint(3, (rows,), generator=generator)
    outcome = {
        "continuous": lambda: Continuous(signal),
        "positive": lambda: Continuous(signal.exp()),
        "binary": lambda: Categorical(signal > 0),
        "multiclass": lambda: Categorical(signal.round().clamp(-1, 1)),
        "survival": lambda: Survival(signal.exp().round(decimals=1), event > 0),
        "breslow": lambda: Survival(signal.exp().round(decimals=1), event > 0),
        "untied": lambda: Survival(signal.exp(), event > 0),
        "gated": lambda: Continuous(signal),
        "competing": lambda: CompetingRisks(signal.exp(), event),
    }[case]()
    kind, settings = CASES[case]
    return kind(6, (9, 5), **{"learning_rate": 0.03, "seed": seed} | settings | options), X, outcome


@pytest.mark.parametrize("case", CASES)
def test_the_stack_takes_the_steps_of_a_literal_torch_loop(case):
    # Without a little decay, Adam blows up the rounding error of gradients that batch norm makes zero.
    model, X, outcome = problem(case, 0, weight_decay=0.01)
    model, X = model.double(), X.double()
    for name, weights in model.named_parameters():
        weights.data += 0.1 * name.endswith("bias")  # decay does nothing to a bias of zero
    plain = Replicate(copy.deepcopy(model), X, outcome, SCHEDULE, seed=0)
    plain.draw_seed()
    optimizer = torch.optim.Adam(plain.model.train().parameters(), lr=0.03, weight_decay=0.01)
    stack = Stack([Replicate(model, X, outcome, SCHEDULE, seed=0)])
    for _ in range(3):
        stack.run_epoch()
        for rows in plain.training_rows[plain.shuffle()].split([16, 16, 16, 16, 17]):
            optimizer.zero_grad()
            loss = plain.model.loss(plain.model(X[rows]), *outcome.subset(rows).targets)
            (loss + plain.model.penalty()).backward()
            optimizer.step()
    torch.testing.assert_close(model.state_dict(), plain.model.state_dict(), atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_a_stacked_replicate_follows_the_path_that_it_takes_alone(case):
    models, Xs, outcomes = zip(*(problem(case, seed, dropout=0.2) for seed in range(3)), strict=True)
    models = [model.double() for model in models]
    alone = copy.deepcopy(models)
    records = train_stack(models, Xs, outcomes, SCHEDULE, seeds=range(3))
    assert len({record.epochs for record in records}) > 1  # so some trained on after others had left
    for seed, record in enumerate(records):
        own = train(alone[seed], Xs[seed], outcomes[seed], SCHEDULE, seed=seed)
        assert record.history == pytest.approx(own.history, rel=1e-6)
        torch.testing.assert_close(models[seed].predict(Xs[0]), alone[seed].predict(Xs[0]), atol=1e-6, rtol=0)


@pytest.mark.parametrize("case", ["continuous", "survival", "competing"])
def test_a_replicate_that_diverges_harms_no_other(case):
    (broken, X, outcome), healthy = problem(case, 0), problem(case, 1)
    broken.layers[0].weight.data[0, 0] = torch.inf
    results = train_stack(*zip((broken, X, outcome), healthy, strict=True), SCHEDULE, seeds=[0, 1])
    assert isinstance(results[0], TrainingError)
    assert results[1].history == pytest.approx(train(*problem(case, 1), SCHEDULE, seed=1).history, rel=1e-3)


@pytest.mark.parametrize("learning_rate", [1e3, 1e30])
def test_divergence_is_an_error_even_when_the_loss_stays_finite(learning_rate):
    with pytest.raises(TrainingError, match="learning_rate"):
        train(
            *problem("continuous", 0, learning_rate=learning_rate, activation="leaky_relu"), SCHEDULE, seed=0
        )


def test_unlike_models_may_be_given_together():
    def problems():
        return [problem("binary", 0), problem("survival", 1), problem("binary", 2, learning_rate=0.001)]

    records = train_stack(*zip(*problems(), strict=True), SCHEDULE, seeds=[0, 0, 0])
    assert [r.history for r in records] == [train(*one, SCHEDULE, seed=0).history for one in problems()]


@pytest.mark.parametrize("wrap", [False, True])
def test_early_stopping_restores_the_best_epoch(wrap):
    model, X, outcome = problem("binary", 0, dropout=0.2)
    model = Wrapped(model.layers, outcome, learning_rate=0.03) if wrap else model
    record = train(model, X, outcome, Schedule(16, 3, 0.25), seed=0)
    assert record.epochs == record.best_epoch + 3 and record.validation_loss == min(record.history)
    rows = record.validation_rows
    probability = model.predict(X[rows])[range(len(rows)), outcome.targets[0][rows]]
    assert -probability.log().mean().item() == pytest.approx(record.validation_loss, rel=1e-5)


def test_validation_rows_are_never_trained_on():
    model, X, outcome = problem("binary", 0)
    schedule, twin = Schedule(16, 1, 0.25, max_epochs=1), copy.deepcopy(model)
    rows = train(model, X, outcome, schedule, seed=0).validation_rows
    train(twin, X.index_fill(0, rows, 0.5), outcome, schedule, seed=0)
    assert torch.equal(model.predict(X), twin.predict(X))


@pytest.mark.parametrize("wrap", [False, True])
def test_the_seed_alone_decides_and_the_global_state_is_left_alone(wrap):
    def history(seed):
        before = torch.get_rng_state()
        model, X, outcome = problem("survival", 0, dropout=0.5)
        record = train(Wrapped(model.layers, outcome) if wrap else model, X, outcome, SCHEDULE, seed=seed)
        assert torch.equal(before, torch.get_rng_state())
        torch.rand(1)
        return record.history

    assert history(0) == history(0) != history(1)


@pytest.mark.parametrize("case", ["continuous", "multiclass", "survival", "competing"])
def test_a_wrapped_module_learns_every_kind_of_outcome(case):
    _, X, outcome = problem(case, 0)
    module = nn.Linear(6, outcome.n_outputs)
    nn.init.zeros_(module.weight)
    nn.init.zeros_(module.bias)
    model = Wrapped(module, outcome, learning_rate=0.03)
    train(model, X, outcome, Schedule(16, 12, 0.25, 12), seed=0)
    assert module.weight.abs().sum(0).argmax() == 0
    assert model.predict(X).shape == (len(X), len(outcome.head_labels()))


def test_frozen_weights_stay_frozen():
    model, X, outcome = problem("continuous", 0)
    first, last = model.layers[0].weight.requires_grad_(False).clone(), model.layers[-1].weight.clone()
    train(model, X, outcome, SCHEDULE, seed=0)
    assert torch.equal(model.layers[0].weight, first) and not torch.equal(model.layers[-1].weight, last)


@pytest.mark.parametrize("rate", [0.2, 0.5])
def test_dropout_masks_are_independent_with_the_right_rate(rate):
    dropout = DropoutMasks(rate, [7, 3], 50, [torch.Generator().manual_seed(seed) for seed in range(2)])
    masks = [
        [by_member(mask.contiguous(), 2) for mask in dropout.draw(torch.empty(50, 1))] for _ in range(40)
    ]
    masks = torch.stack([torch.cat(layers, -1) for layers in masks]).flatten(2)
    assert masks.unique().tolist() == pytest.approx([0, 1 / (1 - rate)], rel=1e-4)
    assert (masks == 0).float().mean().item() == pytest.approx(rate, abs=0.01)
    assert (masks.flatten(0, 1).corrcoef() - torch.eye(80)).abs().max() < 0.25


def test_decaying_weights_reach_zero_and_never_become_denormal():
    model, X, outcome = problem("continuous", 0, l1=0, weight_decay=0.1)
    X[:, 5] = 0  # so that its weights get no gradient but the decay
    stack = Stack([Replicate(model, X, outcome, Schedule(2, 1, 0.25), seed=0)])
    for _ in range(50):
        stack.run_epoch()
        state = stack.flat[[0, 2]]
        assert state[state != 0].abs().min() > torch.finfo(torch.float32).tiny
    assert not model.layers[0].weight[:, 5].any()


@pytest.mark.parametrize("case", ["continuous", "survival", "competing"])
def test_an_epoch_reads_nothing_back_from_the_device(case):
    members = [problem(case, seed, rows=40, dropout=0.5) for seed in range(2)]
    stack = Stack([Replicate(model.to("meta"), *data, SCHEDULE, 0) for model, *data in members])
    stack.run_epoch()  # a meta tensor has no values, so reading one would raise
    assert stack.steps == 2 and stack.flat.is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("case", CASES)
def test_cuda_follows_the_cpu(case):
    def history(device):
        model, X, outcome = problem(case, 0, weight_decay=0.01)
        return train(model.double().to(device), X, outcome, SCHEDULE, seed=0).history

    assert history("cuda") == pytest.approx(history("cpu"), rel=1e-4)


def test_stack_size_leaves_room_for_both_copies_of_each_table():
    model, table = MLP(500), 20_000 * 500 * 4
    assert stack_size(model, 20_000, 1) == 1
    assert 40 <= stack_size(model, 20_000, 100 * table) < 50


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": torch.zeros(108, 6).index_fill(1, torch.tensor(4), torch.nan)}, "column 4"),
        ({"X": torch.zeros(100, 6)}, "108 rows"),
        ({"X": torch.zeros(108, 7)}, "n_inputs"),
        ({"model": MLP(6, seed=0)}, "n_classes"),
        ({"model": nn.Identity()}, "Wrapped"),
        ({"outcome": Continuous(range(108))}, "time to an event"),
        ({"outcome": CompetingRisks(range(108), [0, 1, 2] * 36)}, "DeepHit"),
        ({"outcome": Survival(range(108), [1] + [0] * 107)}, "events"),
        ({"schedule": Schedule(1, 1, 0.2)}, "batch_size"),
        ({"schedule": Schedule(8, 1, 0.001)}, "validation_fraction"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = dict(zip(["model", "X", "outcome"], problem("survival", 0), strict=True), schedule=SCHEDULE)
    with pytest.raises(InputError, match=message):
        train(**arguments | change, seed=0)
