"""What only a bucket that is a folder does. `mod.rs` starts a gateway and runs this."""

import contextlib
import json
import os
import pathlib
import random
import time
import unittest
from concurrent.futures import ThreadPoolExecutor

from botocore.exceptions import ClientError
from gateway import InBucket, ghostor, s3


class Folders(InBucket):
    def listed(self, **query):
        pages = s3.get_paginator("list_objects_v2").paginate(Bucket=self.bucket, **query).build_full_result()
        return sorted(
            [item["Key"] for item in pages.get("Contents", [])] + [item["Prefix"] for item in pages.get("CommonPrefixes", [])],
            key=str.encode,
        )

    def stat(self, field):
        return json.loads(ghostor("folder", "stat", self.bucket, "--json"))[field]

    def test_any_keys_list_as_a_sorted_set_would(self):
        chance = random.Random(1)
        steps = ["", ".", "..", "a", "a-", "a.b", "a0", "b", "%key%", "%key%a", "%dir%", "\x01", "é", " "]
        every = {"/".join(chance.choices(steps, k=chance.randint(1, 3))) for _ in range(150)} - {""}
        keys = sorted(every, key=str.encode)
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda key: self.put(key, key.encode()), chance.sample(keys, len(keys))))
            self.assertLess(self.stat("snapshots"), len(keys), "requests share commits")
            gone = chance.sample(keys, 30)
            list(pool.map(lambda key: self.call("delete_object", key), gone))
            keys = [key for key in keys if key not in gone]
            self.assertEqual(list(pool.map(self.get, keys)), [key.encode() for key in keys])
        for _ in range(60):
            prefix, after = (key[: chance.randint(0, len(key))] for key in chance.choices(keys, k=2))
            delimiter = chance.choice(["", "/", "/", "a", "/."])

            def rolled_up(key, prefix=prefix, delimiter=delimiter):
                end = key.find(delimiter, len(prefix)) if delimiter else -1
                return key if end < 0 else key[: end + len(delimiter)]

            expected = {rolled_up(key) for key in keys if key.startswith(prefix)}
            expected = sorted((name for name in expected if name.encode() > after.encode()), key=str.encode)
            found = self.listed(Prefix=prefix, StartAfter=after, Delimiter=delimiter, PaginationConfig={"PageSize": 7})
            self.assertEqual(found, expected, (prefix, after, delimiter))

    def test_keys_that_are_no_paths_stay_inside_a_synced_directory(self):
        for key in ["a", "a/b", "a//b", "../x", "/x", ".ghostor/base.db", "plain/file"]:
            self.put(key, key.encode())
        top = pathlib.Path(self.bucket, "synced")
        ghostor("sync", self.bucket, top)
        self.assertEqual(os.listdir(self.bucket), ["synced"])
        files = {str(path.relative_to(top)): path for path in top.rglob("*") if path.is_file() and ".ghostor" not in path.parts}
        self.assertEqual(sorted(files), ["%dir%../x", "%dir%/x", "%key%a", "a/%dir%/b", "a/b", "plain/file"])

        before = self.call("head_object", "plain/file")["ETag"]
        files["plain/file"].write_text("edited")
        (top / "empty").mkdir()
        (top / "link").symlink_to("/etc/passwd")
        ghostor("sync", self.bucket, top)
        self.assertEqual(self.get("plain/file"), b"edited")
        self.assertNotEqual(self.call("head_object", "plain/file")["ETag"], before)
        self.assertEqual(self.listed(Delimiter="/"), ["../", ".ghostor/", "/", "a", "a/", "plain/"])
        self.refused("NoSuchKey", self.get, "link")
        s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": key} for key in self.listed()]})
        self.assertEqual(ghostor("folder", "ls", self.bucket), b"empty\nlink\n")
        self.refused("BucketNotEmpty", s3.delete_bucket, Bucket=self.bucket)

    def test_a_write_and_the_deletion_of_its_bucket_never_both_succeed(self):
        def succeeds(action, **more):
            with contextlib.suppress(ClientError):
                return bool(action(Bucket=self.bucket, **more))
            return False

        for delay in range(8):
            s3.create_bucket(Bucket=self.bucket)
            self.call("delete_object", "k")
            with ThreadPoolExecutor(2) as pool:
                writing = pool.submit(succeeds, s3.put_object, Key="k", Body=b"x")
                time.sleep(delay / 200)
                self.assertNotEqual(succeeds(s3.delete_bucket), writing.result())

    def test_a_link_to_an_object_hides_no_bucket(self):
        ghostor("put", "object", "-", given=b"")
        ghostor("folder", "add", "no-folder", ghostor("share", "object", ghostor("--home", "bob", "init", "@data/address").strip()).strip())
        names = [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]]
        self.assertTrue(self.bucket in names and "no-folder" not in names)

    def test_a_copy_moves_no_content(self):
        body = random.Random(2).randbytes(3_000_000)
        tag = self.put("k", body)["ETag"]
        # With the content out of reach, the copy can neither have read nor written it.
        segments = [path for path in pathlib.Path("data/content").rglob("*") if path.stat().st_size > 2_000_000]
        for path in segments:
            path.rename(path.with_suffix(".away"))
        self.refused("InternalError", self.get, "k")
        copied = self.call("copy_object", "copy", CopySource=f"{self.bucket}/k")
        for path in segments:
            path.with_suffix(".away").rename(path)
        self.assertEqual(copied["CopyObjectResult"]["ETag"], tag)
        self.assertTrue(self.get("copy") == body and self.stat("stored_bytes") < 4_000_000)


unittest.main()
