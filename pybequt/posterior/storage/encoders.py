"""A design's encoders as JSON, and back: what the formulas meant, and what they learnt.

A variable is stored as its syntax tree, with its columns' types, levels, knots and centres. So a
later change in how formulas are parsed or learnt cannot reach a stored fit.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from pybequt.design import Design, Part
from pybequt.design.build import assemble
from pybequt.design.encoding import Encoder, Variable
from pybequt.design.expressions import Expression, check_expression
from pybequt.design.first_reading import FirstExpression
from pybequt.design.structure import EventEncoders
from pybequt.design.survival import with_survival
from pybequt.design.syntax import Node
from pybequt.design.tokens import Token
from pybequt.specification import Specification

Stored = dict[str, Any]


def _variable_to_json(variable: Variable) -> Stored:
    return asdict(variable) | {"reading": 1 if type(variable.expression) is FirstExpression else 2}


def _encoder_to_json(encoder: Encoder) -> Stored:
    variables = {label: _variable_to_json(v) for label, v in encoder.variables.items()}
    return vars(encoder) | {"variables": variables}


def _totals(design: Design) -> list[float]:
    return [float(np.abs(array).sum()) for array in design.arrays()]


def encoders_to_json(design: Design) -> Stored:
    parts = {
        name: {
            "kind": part.kind,
            "fixed": _encoder_to_json(part.fixed),
            "random": [_encoder_to_json(encoder) for encoder in part.random],
            "blocks": part.blocks,
            "tau": part.tau,
        }
        for name, part in design.parts.items()
    }
    stored = {"response": _variable_to_json(design.response), "group": design.group, "parts": parts}
    if design.survival:
        events = design.survival.encoders
        stored["events"] = {
            "follow_up": _variable_to_json(events.follow_up),
            "event": _variable_to_json(events.event),
            "covariates": _encoder_to_json(events.covariates),
        }
    return stored | {"totals": _totals(design)}


def _node(stored: Stored) -> Node:
    operands, keywords = tuple(map(_node, stored["operands"])), tuple(stored["keywords"])
    return Node(
        stored["kind"], stored["value"], stored["start"], stored["stop"], operands, keywords
    )


def _variable(stored: Stored) -> Variable:
    kind = FirstExpression if stored["reading"] == 1 else Expression
    tokens = tuple(Token(*token) for token in stored["expression"]["tokens"])
    expression = check_expression(kind(tokens, _node(stored["expression"]["tree"])))
    levels = None if stored["levels"] is None else tuple(stored["levels"])
    return Variable(expression, stored["states"], levels, stored["width"])


def _encoder(stored: Stored) -> Encoder:
    products = tuple(tuple((label, full) for label, full in own) for own in stored["products"])
    variables = {label: _variable(own) for label, own in stored["variables"].items()}
    return Encoder(stored["intercept"], products, variables)


def _part(name: str, stored: Stored) -> Part:
    fixed, random = _encoder(stored["fixed"]), tuple(map(_encoder, stored["random"]))
    return Part(name, stored["kind"], fixed, random, tuple(stored["blocks"]), stored["tau"])


def design_from_json(
    stored: Stored, specification: Specification, table: pd.DataFrame, dropped: int
) -> Design:
    parts = {name: _part(name, own) for name, own in stored["parts"].items()}
    response = _variable(stored["response"])
    design = assemble(specification, table, response, stored["group"], parts, dropped)
    if events := stored.get("events"):
        outcomes = _variable(events["follow_up"]), _variable(events["event"])
        design = with_survival(design, EventEncoders(*outcomes, _encoder(events["covariates"])))
    if not np.allclose(_totals(design), stored["totals"], rtol=1e-7, atol=0):
        raise ValueError("its encoders no longer give the columns that were fitted")
    return design
