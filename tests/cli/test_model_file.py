import sys

import equinox as eqx
import numpy as np
import pytest

import stjax as st
from stjax.cli import model_file

FIELD = '[component]\nspace = "Exponential"\ntime = "AR"\n'


@pytest.fixture
def read(tmp_path):
    def run(text, **changes):
        (tmp_path / "model.toml").write_text(text, "utf-8-sig")
        return model_file.read(tmp_path / "model.toml", **changes)

    return run


def test_a_file_gives_the_model_that_python_does(read):
    text = """
    trend = "height"
    transform = {kind = "BoxCox", power = 0.5}
    noise = 0
    fit = {fixed = ["transform"], method = "reml", max_steps = 50}

    [components.field]
    time = {kind = "VARMA", p = 1, q = 1, cov = [[1, 0.2], [0.2, 2]]}
    space.kind = "KernelSum"
    space.kernels = [
        {kind = "Anisotropic", kernel = {kind = "Matern", nugget = "estimate"}},
        "Wendland",
    ]

    [components.mean]
    kind = "LowRank"
    basis = {kind = "Columns", columns = "White"}
    time = {kind = "VARX", inputs = ["rain"]}

    [components.cells]
    kind = "STARG"
    boundary = "reflect"
    """
    kernel = st.KernelSum([st.Anisotropic(st.Matern(nugget=None)), st.Wendland()])
    parts = {
        "field": st.Separable(kernel, st.VARMA(1, 1, cov=[[1, 0.2], [0.2, 2]])),
        "mean": st.LowRank(st.Columns("White"), st.VARX(inputs=["rain"])),
        "cells": st.STARG(boundary="reflect"),
    }
    model, options = read(text, trend="depth")
    assert eqx.tree_equal(model, st.Model(parts, "depth", st.BoxCox(0.5), 0))
    assert options == {"fixed": ["transform"], "method": "reml", "max_steps": 50}
    assert eqx.tree_equal(read(FIELD).model, st.Model(st.Separable(st.Exponential(), st.AR())))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trend = height", "not a model file.*line 1"),
        ("", r"give one table \[component\]"),
        ("components = 3", r"give one table \[component\]"),
        ('kind = "AR"', "only a part of a model"),
        ('tren = "1"\n' + FIELD, "did you mean 'trend'"),
        (FIELD + 'trend = "1"', "component: Separable takes no 'trend'"),
        (
            FIELD.replace("Exponential", "exponental"),
            "component.space: .*did you mean 'Exponential'",
        ),
        (FIELD.replace("AR", "AR(2)"), "give arguments in a table"),
        (FIELD.replace("AR", "this.s"), "no kind 'this.s'"),
        (FIELD.replace("AR", "load"), "no kind 'load'"),
        (FIELD.replace('"AR"', "{p = 2}"), "component.time: no kind is given"),
        (
            FIELD.replace('"AR"', '{kind = "AR", cov = "big"}'),
            "component.time: AR with cov = 'big'",
        ),
        (FIELD.replace("AR", "White"), "component: Separable.*time"),
        ('[components.a]\nspace = "White"', "components.a: Separable needs time"),
        (FIELD + "[fit]\npenalty = 1", "takes no 'penalty'"),
        (FIELD + "[fit]\nmax_steps = '9'", "whole number"),
    ],
)
def test_a_flaw_is_named_with_its_place(read, text, message):
    with pytest.raises(ValueError, match=rf"^model\.toml.*{message}"):
        read(text)
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("shape", "space", "time", "parts"),
    [
        ((30, 20), st.Exponential, st.AR, 2),
        ((1, 20), st.Exponential, st.Independent, 1),
        ((30, 1), st.White, st.AR, 1),
        ((30, 2000), st.Exponential, st.AR, 2),
    ],
)
def test_the_default_suits_the_shape_of_the_data(shape, space, time, parts):
    model, options = model_file.default(st.Panel(np.zeros(shape), np.zeros((shape[1], 2))))
    first = model.parts[0]
    assert isinstance(first.space, space)
    assert options == ({"solver": "neighbours"} if shape[1] > 1500 else {})
    assert isinstance(first.time, time) and len(model.parts) == parts
