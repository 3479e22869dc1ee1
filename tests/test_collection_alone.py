"""The collection needs neither the tool nor its packages. ``scripts/check_light_install.sh`` has them absent."""

from tests.support import processes

ABSENT = "pandas scipy sklearn transformers timm huggingface_hub jsonargparse matplotlib flask openpyxl openvino"


def test_it_trains_and_loads_without_them_and_other_parts_name_what_to_install():
    # torchmetrics imports some of them wherever they are installed, so they are hidden after that.
    hide = f"import lightning; sys.modules.update(dict.fromkeys({ABSENT.split()}))"
    program = f"import runpy, sys; {hide}; runpy.run_module('tests.support.light_use', run_name='__main__')"
    printed = processes.finish(processes.start("-c", program))
    assert "pip install 'transformers'" in printed
    assert printed.count("This needs the package") == 3


def test_a_plain_lightning_cli_finds_a_reader_by_its_short_name():
    program = (
        "from lightning.pytorch.cli import LightningCLI; import lpl_lightning as lpl; "
        "LightningCLI(lpl.SingleLabelClassifier, lpl.LongTailDataModule, "
        "args=['fit', '--data.reader=LabelTable', '--data.reader.label_column=bird', '--print_config'])"
    )
    assert "lpl_lightning.data.LabelTable" in processes.finish(processes.start("-c", program))
