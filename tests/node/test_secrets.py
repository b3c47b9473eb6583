"""No message holds a feed's key, a home's coordinates or a password, and no password travels unawares."""

import re
import traceback
from urllib.parse import quote

import pytest

from tests.support import edit, street_folder
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_node, load_nodes
from wattmesh_protocol.errors import InputError

KEY = "Sesame42%2Fopen%2Bnow"
SECRETS = re.compile(r"sesame|open\S+now|48\.[12]|11\.[56]", re.IGNORECASE)
PLACE = "latitude=48.1372&longitude=-11.5756"
PAST, TARIFF = 'forecast = "past"', "import = 0.30"
ENTSOE = "<Acknowledgement><mRID>1</mRID><Reason><code>999</code><text>{}</text></Reason></Acknowledgement>"


@pytest.fixture
def load(tmp_path):
    home = street_folder(tmp_path / "street", ("home-01", "home-02")) / "nodes/home-01"
    (home / "password").touch(0o600)
    (home / "password").write_text("s\xe9same\n", "utf-8")
    written = (home / "node.toml").read_text()

    def load(old=PAST, new=PAST, mqtt=None):
        (home / "node.toml").write_text(f"{written}\n[mqtt]\n{mqtt}" if mqtt else written)
        edit(home / "node.toml", old, new)
        return load_node(home, load_community(tmp_path / "street"), live=True)

    return load


def refusal(action, *arguments, **keywords):
    with pytest.raises(InputError) as raised:
        action(*arguments, **keywords)
    assert not SECRETS.search("".join(traceback.format_exception(raised.value)) + repr(raised.value))
    return str(raised.value)


def echo(code, body, **headers):
    return lambda asked: asked.send(code, body.replace("URL", asked.path), **headers)


@pytest.mark.parametrize(
    ("mishaps", "reason"),
    [
        (
            [echo(400, '{"error":true,"reason":"No data for URL now"}')],
            "Request. It says: No data for",
        ),
        ([echo(400, '{"reason":"Bad place. Given: 48.14, -11.6."}')], "Bad place. Given: ***, -***."),
        ([echo(401, ENTSOE.format("Token Sesame42/open+now expired"))], "It says: Token ***/***+*** expired"),
        ([echo(403, f"<p>Key {quote(KEY)} or SESAME42... is\x1b wrong</p>")], "or ***... is wrong"),
        ([echo(200, ENTSOE.format("No matching data for URL"))], "It says: No matching data for"),
        ([echo(200, '{"latitude":48.125,"hourly":{"time":["Sesame42"]}}')], "Error parsing|neither data"),
        ([echo(302, "", Location="/to?token=sesame-2"), echo(401, "sesame-2 is old")], "*** is old"),
        ([echo(302, "", Location="http://me:sesame@127.0.0.1/")], "cannot be fetched"),
        ([lambda asked: asked.wfile.write(f"{asked.requestline}\n".encode())], "cannot be fetched (GET"),
    ],
    ids=range(9),
)
def test_a_feeds_reason_is_kept_without_the_secrets_that_it_repeats(load, feed, mishaps, reason):
    in_path, in_query = f"{feed.url}/{KEY}/price?{PLACE}", f"{feed.url}/v1/forecast?{PLACE}&apikey={KEY}"
    prices = load(TARIFF, f'import = {{ url = "{in_path}", factor = 1 }}').site.import_tariff.source
    weather = load(PAST, f'forecast = {{ weather = "{in_query}" }}').site.forecaster
    for source in (prices, weather):
        feed.mishaps = list(mishaps)
        said = refusal(source.fetch, 0, 3600)
        assert said.startswith(f"{feed.url}: ") and any(words in said for words in reason.split("|"))
        assert not SECRETS.search(repr(source) + source.cache.name)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (TARIFF, 'import = "https://me:sesame@feed.invalid/sesame"'),
        (TARIFF, 'import = { url = "https://me:sesame@feed.invalid/" }'),
        (TARIFF, 'import = { url = "https://[1]/sesame", factor = 1 }'),
        (TARIFF, 'import = { file = "https://feed.invalid/sesame/p.csv" }'),
        (PAST, f'forecast = "https://feed.invalid/?{PLACE}"'),
        (PAST, f'forecast = {{ weather = ["https://feed.invalid/?{PLACE}"] }}'),
        (PAST, f'forecast = {{ weather = "feed.invalid/sesame?{PLACE}" }}'),
        (PAST, f'{PAST}\nmqtt = {{ host = "mqtt://me:sesame@localhost" }}'),
        (PAST, f'{PAST}\nmqtt = {{ host = "localhost", password_file = "sesame" }}'),
    ],
)
def test_a_wrong_setting_is_named_without_its_secret(load, old, new):
    assert re.search(r"node.toml: (tariff|forecast|mqtt)|feed.invalid: there is no", refusal(load, old, new))


def test_a_password_leaves_the_host_only_under_tls_or_by_choice(load, tmp_path):
    login = 'username = "me"\npassword_file = "password"\n'
    for host in ("localhost", "LOCALHOST", "127.8.9.1", "::1"):
        assert load(mqtt=f'{login}host = "{host}"').broker.password == "s\xe9same"
    for choice, tls in (("tls = true", True), ('ca_file = "password"', True), ("tls = false", False)):
        assert load(mqtt=f'{login}host = "broker.invalid"\n{choice}').broker.tls is tls
    assert load(mqtt='host = "broker.invalid"').broker.password is None
    for host in ("192.0.2.1", "2001:db8::1", "localhost.invalid", "127.0.0.1.invalid"):
        said = refusal(load, mqtt=f'{login}host = "{host}"')
        assert "mqtt.tls is missing" in said and "tls = true" in said and "tls = false" in said
    # A replay connects to no broker.
    assert len(load_nodes(load_community(tmp_path / "street"))) == 2
