"""How the scripts in this folder reach the gateway that `mod.rs` has started."""

import os
import subprocess
import unittest
import uuid

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError


def client(signature="s3v4", url=os.environ["GATEWAY"], **more):
    config = Config(signature_version=signature, retries={"total_max_attempts": 1})
    return boto3.client("s3", endpoint_url=url, config=config, **more)


def ghostor(*args, given=None):
    command = [os.environ["GHOSTOR"], *args]
    return subprocess.run(command, input=given, capture_output=True, check=True).stdout


s3 = client()
IN_FOLDERS = bool(os.environ["FOLDERS"])


def stored(bucket, key):
    return ghostor("folder", "get", bucket, key) if IN_FOLDERS else ghostor("get", f"{bucket}/{key}")


class InBucket(unittest.TestCase):
    def setUp(self):
        self.bucket = uuid.uuid4().hex
        s3.create_bucket(Bucket=self.bucket)

    def call(self, operation, key, **more):
        return getattr(s3, operation)(Bucket=self.bucket, Key=key, **more)

    def put(self, key, body, **more):
        return self.call("put_object", key, Body=body, **more)

    def get(self, key, **more):
        return self.call("get_object", key, **more)["Body"].read()

    def refused(self, code, action, *args, **more):
        with self.assertRaises(ClientError) as caught:
            action(*args, **more)
        self.assertEqual(caught.exception.response["Error"]["Code"], code)
