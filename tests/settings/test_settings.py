import re

import pytest

from edgealloc.settings.schema import Limits, Settings
from edgealloc.startup.load import check_exposure, load_settings
from edgealloc.system.errors import EdgeallocError
from tests.support import CONFIG, command, one_line


@pytest.fixture
def load(tmp_path):
    def load_text(text, **flags):
        (tmp_path / "e.toml").write_text(text)
        return load_settings(tmp_path / "e.toml", **flags)

    return load_text


def test_the_shipped_file_shows_every_setting_with_its_default():
    assert load_settings(CONFIG / "edgealloc.toml") == Settings()
    shown = set(re.findall(r"^(?:# |\[+)?(\w+)(?: =|\])", (CONFIG / "edgealloc.toml").read_text(), re.MULTILINE))
    assert {*Settings.__struct_fields__, *Limits.__struct_fields__} - shown == {"password", "http_token", "ticket_key"}


def test_flags_beat_variables_which_beat_the_file(load, monkeypatch, tmp_path):
    for name, value in (("PREFIX", "env"), ("POLICY", "max-qoe"), ("LIMITS_USERS", "7"), ("SERVICE_HOST", "other")):
        monkeypatch.setenv(f"EDGEALLOC_{name}", value)
    settings = load(
        'prefix = "file"\npolicy = "max-served"\nstate = "s"\n[limits]\nusers = 1\nservers = 2', prefix="flag"
    )
    assert (settings.prefix, settings.policy, settings.state) == ("flag", "max-qoe", str(tmp_path / "s"))
    assert (settings.limits.users, settings.limits.servers) == (7, 2)


def test_a_password_comes_from_a_file_or_the_environment_and_does_not_print(load, tmp_path, monkeypatch):
    (tmp_path / "secret").write_text("from-file\n")
    text = 'username = "me"\npassword_file = "secret"'
    assert load(text).password.text == "from-file"
    monkeypatch.setenv("EDGEALLOC_PASSWORD", "from-env")
    assert load(text).password.text == "from-env"
    assert "from-env" not in repr(load(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('polcy = "qoeua"', "e.toml: polcy is not a setting (did you mean policy?)"),
        ("[limits]\nuser = 1", "limits.user is not a setting (did you mean users?)"),
        ('[limits]\npolicy = "qoeua"', "move it above the first [table]"),
        ("drain_rate = 0", "e.toml: drain_rate: expected float > 0"),
        ("move_cost = nan", "move_cost: expected"),
        ("prefix = ", "not valid TOML"),
        ('password = "x"', "use password_file or EDGEALLOC_PASSWORD"),
        ("[resources]\ngpu = {}", "W1 demands cpu, which is not in [resources]"),
        ('levels = [{name = "a", demand = {cpu = 2}}, {name = "b", demand = {cpu = 1}}]', "b demands less cpu than a"),
        ('levels = [{name = "a", demand = {}}]', "a demands nothing"),
        ('levels = [{name = "a", demand = {cpu = 1e-7}}]', "six decimals"),
        ('http = "8080"', "http: '8080' is not HOST:PORT"),
        ('broker = "mqtts://localhost"\nca_file = "none.pem"', "none.pem does not exist"),
    ],
)
def test_a_wrong_setting_is_named(load, text, message):
    with pytest.raises(EdgeallocError, match=re.escape(message)):
        load(text)


def test_scales_let_units_mix(load):
    text = '[resources]\ncores = {}\nmb = {scale = 512}\n[[levels]]\nname = "a"\ndemand = {cores = 2, mb = 1024}'
    assert load(text).model().levels[0].qoe == 2.5


@pytest.mark.parametrize(("flag", "needs"), [("listen", "credentials"), ("http", "HTTP_TOKEN")])
def test_listening_beyond_loopback_needs_a_secret(monkeypatch, flag, needs):
    with pytest.raises(EdgeallocError, match=needs):
        check_exposure(load_settings(**{flag: "0.0.0.0:9"}))
    for name in ("USERNAME", "PASSWORD", "HTTP_TOKEN"):
        monkeypatch.setenv(f"EDGEALLOC_{name}", "secret")
    check_exposure(load_settings(**{flag: "0.0.0.0:9"}))


def test_check_validates_without_starting(tmp_path):
    good = command("edgealloc", "check", "--servers", CONFIG / "servers.csv", cwd=tmp_path)
    assert (good.returncode, "4, with cpu 125" in good.stdout, list(tmp_path.iterdir())) == (0, True, [])
    assert "did you mean EDGEALLOC_BROKER?" in one_line(command("edgealloc", "check", EDGEALLOC_BORKER="x"))
