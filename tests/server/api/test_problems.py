import socket


def test_a_malformed_request_is_logged_in_one_line_and_without_its_token(server):
    request = f"GET / HTTP/1.1\r\nAuthorization: Bearer {server.viewer}\0\r\n\r\n"
    with socket.create_connection(("127.0.0.1", server.port)) as connection:
        connection.sendall(request.encode())
        assert b" 400 " in connection.recv(100)
    assert "not well-formed HTTP" in server.process.log
    assert server.viewer not in server.process.log
