import httpx
from playwright.sync_api import expect

from benchmarks.serving.servers import our_server
from tests.browser import chromium


def test_answers_carry_review_and_reasons_to_clients_and_to_the_page(shift, tmp_path, pytestconfig):
    model, image = pytestconfig.rootpath / "tests/formats/model-2.onnx", next(shift.target.iterdir())
    with our_server(model, DWT_MEC_KEEP=str(tmp_path)) as server, chromium() as browser:
        client = httpx.Client(base_url=server.url, trust_env=False)
        plain, asked = (
            client.post("/classify", content=image.read_bytes(), params=params).json()
            for params in ({}, {"heat_map": True})
        )
        assert plain["review"] is False and set(asked) - set(plain) == {"heat_map", "overlay"}
        assert "dwt_mec_review_total" in client.get("/metrics").text

        (page := browser.new_page()).goto(server.url)
        expect(page.locator("body")).to_contain_text(client.get("/info").json()["identity"]["backbone"])
        page.locator("input[type=file]").first.set_input_files(image)
        page.get_by_role("button", name="Why?").click()
        expect(page.locator("img.heat")).to_have_attribute("src", asked["overlay"])
    assert [path.read_bytes() for path in tmp_path.glob("*.png")] == [image.read_bytes()]
