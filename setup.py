from setuptools import setup

setup(cffi_modules=["csrc/build.py:extension"], options={"bdist_wheel": {"py_limited_api": "cp311"}})
