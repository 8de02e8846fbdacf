from tests.support.processes import SIDELIGHT


def test_a_server_that_makes_its_data_folder_says_where(tmp_path, spawn):
    server = spawn(*SIDELIGHT, "serve", "--listen", "127.0.0.1:0", cwd=tmp_path)
    server.says(f"made a new data folder at {tmp_path / 'data'}")
