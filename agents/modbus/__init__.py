"""The Modbus server: each unit, source and load as a SunSpec device. See docs/modbus.md."""

from agents.modbus.process import run_modbus

__all__ = ["run_modbus"]
