import socket
import subprocess
import sys

from tests.support.server import environment, refusal, run

WITHOUT_ZMQ = """
import sys
sys.modules["zmq"] = None
import checkerq.cli.node
checkerq.cli.main(["recodex"])
"""


def test_without_pyzmq_the_server_loads_and_the_gateway_names_the_extra(tmp_path):
    command = [sys.executable, "-c", WITHOUT_ZMQ]
    ended = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, text=True)
    assert "install checkerq[recodex]" in refusal(ended)


def test_a_taken_port_is_one_line_that_names_its_flag(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        binds = ("--client-bind", "127.0.0.1:0", "--worker-bind", address)
        assert "--worker-bind" in refusal(run("recodex", *binds, cwd=tmp_path))


def test_a_bad_queue_name_stops_it_from_starting(tmp_path):
    ended = run("recodex", cwd=tmp_path, env={"CHECKERQ_RECODEX_QUEUE": "a*"})
    assert "[recodex]" in refusal(ended)
