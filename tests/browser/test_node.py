"""What runs under Node: both clients against the server, and the compiler on our types."""

import json
from pathlib import Path

import pytest

from tests.browser.node import node
from tests.browser.site import SCHEMA
from tests.browser.tab import NODE_MODULES, needs_node_modules

HERE = Path(__file__).parent

pytestmark = needs_node_modules


async def test_stock_client(serve):
    gateway = await serve(SCHEMA)
    seen = json.loads(await node(HERE / "stock_client.cjs", gateway.url.removeprefix("http://")))

    assert seen["groups"] == ["default", "authenticated"]
    assert seen["verbs"] == {
        "insert": {"id": "v", "a": 1, "nested": {"x": 1}},
        "update": {"id": "v", "a": 1, "nested": {"x": 1, "y": 2}},
        "upsert": {"id": "v", "a": 1, "b": 2, "nested": {"x": 1, "y": 2}},
        "replace": {"id": "v", "c": 3},
        "store": {"id": "v", "d": 4},
        "remove": None,
    }
    failures = seen["failures"]
    assert failures["batch"][0].startswith("The document already exists")
    assert failures["batch"][1] == "g"
    assert failures["stale"].startswith("Write invalidated by another request")
    assert failures["missing"].startswith("The document was missing")
    assert failures["locked"] == "Operation not permitted."
    assert seen["reads"] == {"findAll": [1, 3, 4], "newest": [4, 3], "between": [3000, 4500]}
    shown, expected = zip(*seen["watches"], strict=True)
    assert (len(shown), shown) == (11, expected)


@pytest.mark.parametrize("app", ["typed_app.ts", "declared_app.ts"])
async def test_types_accept_an_app_and_refuse_its_mistakes(app):
    options = ["--noEmit", "--strict", "--target", "es2022", "--module", "esnext"]
    options += ["--moduleResolution", "bundler"]
    assert await node(NODE_MODULES / "typescript/bin/tsc", *options, HERE / app) == ""


@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
async def test_the_package_runs_without_a_window(serve):
    gateway = await serve(SCHEMA, allow_passwords=True)
    script = """
        import Horizon from "horizon-py";
        import { HorizonProvider, useQuery, useStatus, useUser } from "horizon-py/react";
        import { createElement } from "react";
        import { renderToString } from "react-dom/server";
        import WebSocketCtor from "ws";

        const hz = Horizon({ host: process.argv[1], WebSocketCtor });
        const App = () => [useQuery(hz("notes")).loading, useUser().loading, useStatus()].join();
        const page = createElement(HorizonProvider, { client: hz }, createElement(App));
        const html = renderToString(page);
        const { id } = await hz.signup("ada", "a long password");
        await hz("notes").store({ id: 1, bytes: Buffer.from("hi") });
        const { bytes } = await hz("notes").find(1).fetch();
        console.log(JSON.stringify([html, (await hz.me().fetch()).id === id, [...bytes]]));
        // Nothing may be left that keeps the process alive.
        hz.disconnect();
    """
    host = gateway.url.removeprefix("http://")
    output = await node("--input-type=module", "--eval", script, host, cwd=HERE)
    assert json.loads(output) == ["true,true,unconnected", True, [104, 105]]


@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
async def test_a_login_lasts_in_an_asynchronous_storage(serve):
    gateway = await serve(SCHEMA, allow_passwords=True)
    assert await node(HERE / "storage.mjs", gateway.url.removeprefix("http://")) == "done\n"
