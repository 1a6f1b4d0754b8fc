"""transformers builds a model on the meta device, and then fills in what the checkpoint has."""

import pytest
import torch
from torch import nn
from transformers import PretrainedConfig, PreTrainedModel

import torchadmm as ta

GIVEN = {"given": lambda: torch.arange(54.0, device="cpu").view(9, 6), "meta": lambda: torch.ones(9, 6)}


class Config(PretrainedConfig):
    model_type = "tiny-sparse"


class Tiny(PreTrainedModel):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        self.body = nn.Sequential(nn.Conv2d(2, 4, 3, padding=1), nn.ReLU(), nn.Conv2d(4, 6, 3))
        if getattr(config, "sparse", True) == "default":
            self.body = ta.sparsify(self.body, 0.01)
        elif getattr(config, "sparse", True) == "density":
            self.body = ta.sparsify(self.body)
        elif getattr(config, "sparse", True):
            self.body = ta.sparsify(self.body, 0.01, solver=ta.Unrolled(2, "auto", learn=True))
        learned = getattr(config, "head", None) == "learned"
        self.head = ta.BPDN(6, 9, 0.02, learn_lmbda=learned) if hasattr(config, "head") else nn.Identity()
        if getattr(config, "head", None) in GIVEN:
            self.head = ta.BPDN.from_dictionary(GIVEN[config.head](), 0.02)
        self.post_init()

    def forward(self, pictures):
        return self.head(self.body(pictures).mean((2, 3)))


def test_a_model_that_converts_itself_comes_back_the_same(tmp_path):
    model, pictures = Tiny(Config(head="fixed")), torch.randn(3, 2, 8, 8)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    model.save_pretrained(tmp_path)
    found = Tiny.from_pretrained(tmp_path)(pictures)
    assert found.any() and torch.equal(found, model(pictures))


@pytest.mark.parametrize("head", ["fixed", "learned"])
def test_a_layer_that_the_checkpoint_lacks_is_initialised(tmp_path, head):
    Tiny(Config()).save_pretrained(tmp_path)
    model = Tiny.from_pretrained(tmp_path, config=Config(head=head))
    assert model.head.lmbda.item() == pytest.approx(0.02)
    torch.testing.assert_close(model.head.weight.norm(dim=1), torch.ones(9))
    assert model(torch.randn(3, 2, 8, 8)).isfinite().all()


def test_a_given_dictionary_that_the_checkpoint_lacks_is_kept_or_asked_for(tmp_path):
    Tiny(Config()).save_pretrained(tmp_path / "plain")
    model = Tiny.from_pretrained(tmp_path / "plain", config=Config(head="given"))
    assert torch.equal(model.head.dictionary, GIVEN["given"]()) and model.head.lmbda == 0.02
    with pytest.raises(ValueError, match="dictionary was made on the meta device"):
        Tiny.from_pretrained(tmp_path / "plain", config=Config(head="meta"))
    Tiny(Config(head="meta")).save_pretrained(tmp_path / "whole")
    assert (Tiny.from_pretrained(tmp_path / "whole").head.dictionary == 1).all()


def test_a_default_solver_takes_the_checkpoints_rule(tmp_path):
    model, pictures = Tiny(Config(sparse="default")), torch.randn(3, 2, 8, 8)
    model.body[0].solver = ta.Unrolled(2, None)
    model.save_pretrained(tmp_path)
    assert torch.equal(Tiny.from_pretrained(tmp_path)(pictures), model(pictures))


@pytest.mark.parametrize("saved", ["default", "density"])
def test_the_default_density_gives_way_to_a_checkpoints_fixed_lmbda(tmp_path, saved):
    model, pictures = Tiny(Config(sparse=saved)), torch.randn(3, 2, 8, 8)
    for _ in range(5):
        model(pictures)
    model.save_pretrained(tmp_path)
    loaded = Tiny.from_pretrained(tmp_path, config=Config(sparse="density"))
    assert torch.equal(loaded(pictures), model.eval()(pictures))


def test_a_plain_checkpoint_in_a_converted_model_is_refused_with_the_remedy(tmp_path):
    Tiny(Config(sparse=False)).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="call sparsify on that afterwards"):
        Tiny.from_pretrained(tmp_path, config=Config(sparse=True))
