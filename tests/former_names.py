"""Lets `tests/released` import private modules by the paths that they had in 0.1.0.

That folder proves that a release's programs and files still work, so it stays as it was released.
Its helpers also use a few private modules, which have moved since. Each former path is built here,
when it is imported, from the objects that do the same job today. No other test may use these paths.
"""

import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name

ADAPTERS = "tests.support.former_interfaces"
SEGMENT = "sidelight_client.spool.segment"

# For each former module, its former names and where each one is today.
FORMER_MODULES = {
    "sidelight.kernels.maps": {"ModeCoder": "sidelight.kernels.entropy_coding:ModeCoder"},
    "sidelight.protocol.handshake": {"CameraHandshake": f"{ADAPTERS}:FormerCameraHandshake"},
    "sidelight_client.sender": {"Sender": f"{ADAPTERS}:FormerSender"},
    "sidelight_client.spool.reel": {
        "Entry": f"{SEGMENT}:SpoolEntry",
        "Label": f"{SEGMENT}:SpoolSegmentHeader",
        "entry_record": f"{SEGMENT}:entry_record",
        "label_record": f"{SEGMENT}:header_record",
        "read_entries": f"{SEGMENT}:read_entries",
        "read_label": f"{SEGMENT}:read_header",
    },
    "sidelight_server.access": {},
    "sidelight_server.access.roles": {"Definition": "sidelight_server.auth.roles:RoleDefinition"},
    "sidelight_server.decode": {},
    "sidelight_server.decode.decoder": {"Decoder": f"{ADAPTERS}:FormerDecoder"},
    "sidelight_server.decode.noise": {},
    "sidelight_server.decode.noise.model": {
        "shipped": "sidelight_server.decoder.noise_model:shipped_model"
    },
    "sidelight_server.decode.options": {
        "DecoderOptions": "sidelight_server.decoder.options:DecoderOptions"
    },
    "sidelight_server.groups": {
        "Group": "sidelight_server.decoder.multiview.camera_groups:CameraGroup"
    },
}


class FormerModuleImporter(MetaPathFinder, Loader):
    def find_spec(self, name, path=None, target=None):
        if name not in FORMER_MODULES:
            return None
        return ModuleSpec(name, self, is_package=True)

    def exec_module(self, module):
        for former_name, present_path in FORMER_MODULES[module.__name__].items():
            setattr(module, former_name, resolve_name(present_path))


def install():
    sys.meta_path.insert(0, FormerModuleImporter())
