from tests.support.pictures import photo, saved
from tests.support.processes import open_url


def test_only_the_viewers_files_are_served(server):
    assert server.get("/web/app.js").status == 200
    assert server.get("/web/%2e%2e/config.py").status in (403, 404)


def test_other_sites_may_read_images_with_a_token_but_not_write(api):
    api("PUT", "images/photo", saved(photo()))
    allowed = open_url(f"{api.server.url}/iiif/3/photo/info.json", method="OPTIONS").headers
    assert "Authorization" in allowed["Access-Control-Allow-Headers"]
    assert allowed["Access-Control-Allow-Methods"] == "GET, HEAD"
    for response in (api.iiif("photo", token=None), api.iiif("photo", size="9,")):
        assert response.headers["Access-Control-Allow-Origin"] == "*"
    assert "Access-Control-Allow-Origin" not in api.get("cameras").headers
