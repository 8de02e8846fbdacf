from tests import former_names

former_names.install()
