import pytest
from starlette.datastructures import Headers

from serve.answers import Refusal
from serve.settings import Settings
from serve.web.sites import ADDRESS, NAME, Sites
from tests.serve.tiny_model import picture

OURS, PROXY = "127.0.0.1:3000", "https://proxy.example"


@pytest.mark.parametrize("headers", [{"Host": "other.example"}, {"Origin": "https://other.example"}])
def test_another_site_cannot_use_a_server_on_loopback_and_is_told_the_remedy(client, headers):
    response = client.post("/classify", content=picture("g"), headers=headers)
    assert response.status_code == 403
    assert response.json()["error"].endswith("DWT_MEC_CORS_ORIGINS=https://other.example")
    assert client.get("/readyz", headers=headers).status_code == 200


@pytest.mark.parametrize(
    ("address", "settings", "headers", "allowed"),
    [
        ("127.0.0.1", {}, {"host": "localhost:8000", "origin": "http://localhost:8000"}, True),
        ("::1", {}, {"host": "[::1]:3000", "origin": "http://[::1]:3000"}, True),
        ("127.0.1.1", {}, {"host": "Given:3000"}, True),
        ("127.0.0.1", {}, {"host": OURS, "origin": "http://127.0.0.1:5173"}, False),
        ("127.0.0.1", {}, {"host": OURS, "origin": "null"}, False),
        ("127.0.0.1", {}, {"host": "localhost.other.example", "sec-fetch-site": "same-origin"}, False),
        ("127.0.0.1", {}, {"host": OURS, "origin": PROXY, "sec-fetch-site": "same-origin"}, True),
        ("127.0.0.1", {"cors_origins": PROXY}, {"host": "proxy.example", "origin": PROXY}, True),
        ("127.0.0.1", {"cors_origins": PROXY}, {"host": OURS, "origin": "https://other.example"}, False),
        ("127.0.0.1", {"cors_origins": "*"}, {"host": OURS, "origin": PROXY}, True),
        ("127.0.0.1", {"token": "secret"}, {"host": "proxy.example", "origin": PROXY}, True),
        ("0.0.0.0", {}, {"host": "classifier.example"}, True),
    ],
)
def test_our_own_page_listed_origins_and_proxies_pass(monkeypatch, address, settings, headers, allowed):
    monkeypatch.setenv(ADDRESS, address)
    monkeypatch.setenv(NAME, "given")
    sites = Sites(Settings(**settings))
    if allowed:
        sites.check(Headers(headers))
    else:
        with pytest.raises(Refusal, match="DWT_MEC_CORS_ORIGINS"):
            sites.check(Headers(headers))


@pytest.mark.parametrize("route", ["/queue", "/picture?id=0"])
def test_a_proxy_without_a_token_shows_nobody_the_kept_pictures(client, route):
    response = client.get(route, headers={"X-Forwarded-For": "192.0.2.1"})
    assert response.status_code == 403 and "DWT_MEC_TOKEN" in response.json()["error"]


@pytest.mark.parametrize(("address", "settings"), [("0.0.0.0", {}), ("127.0.0.1", {"cors_origins": PROXY})])
def test_a_server_that_others_reach_shows_kept_pictures_only_with_a_token(monkeypatch, address, settings):
    monkeypatch.setenv(ADDRESS, address)
    Sites(Settings(**settings, token="secret")).check_private(Headers())
    with pytest.raises(Refusal, match="DWT_MEC_TOKEN"):
        Sites(Settings(**settings)).check_private(Headers())
