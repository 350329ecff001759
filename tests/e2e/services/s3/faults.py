"""The faults that users of other S3 servers have met. `mod.rs` starts a gateway and runs this."""

import base64
import hashlib
import os
import random
import unittest
import urllib.error
import urllib.request
import uuid
from concurrent.futures import ThreadPoolExecutor

from botocore import UNSIGNED
from botocore.exceptions import ClientError
from gateway import IN_FOLDERS, InBucket, client, ghostor, s3, stored


class Faults(InBucket):
    def test_a_trailing_checksum_leaves_no_framing_and_is_checked(self):
        # boto3 sends a trailer only over TLS.
        secure = client(url=f"https://localhost:{os.environ['TLS_PORT']}", verify=os.environ["CERTIFICATE"])
        sent = []
        secure.meta.events.register("before-send.s3.*", lambda request, **_: sent.append(request.headers))
        for size in [0, 1000, 5_000_000]:
            body = random.Random(size).randbytes(size)
            answer = secure.put_object(Bucket=self.bucket, Key="k", Body=body)
            self.assertIn("x-amz-trailer", {name.lower() for name in sent[-1]})
            self.assertEqual(answer["ETag"], f'"{hashlib.md5(body).hexdigest()}"')
            self.assertTrue(stored(self.bucket, "k") == body)
        head = self.call("head_object", "k", ChecksumMode="ENABLED")
        self.assertEqual(head["ChecksumCRC32"], answer["ChecksumCRC32"])
        self.assertNotIn("ContentEncoding", head)

        def alter(request, **_):
            request.body = request.body.read().replace(b"original", b"tampered")

        secure.meta.events.register("before-send.s3.PutObject", alter)
        self.refused("BadDigest", secure.put_object, Bucket=self.bucket, Key="k", Body=b"original")

    def test_a_wrong_digest_is_refused_and_the_old_content_stays(self):
        self.put("k", b"old")
        for body in [b"new", bytes(5_000_000)]:
            self.refused("BadDigest", self.put, "k", body, ContentMD5=base64.b64encode(bytes(16)).decode())
            self.refused("BadDigest", self.put, "k", body, ChecksumCRC32="AAAAAQ==")
        self.assertEqual(self.get("k"), b"old")

    def test_odd_keys_are_distinct_and_paged_once_each_in_byte_order(self):
        keys = ["a", "a/", "a/b", "a//b", "a/b/c", "a+b", "a b", "a%20b", "a0", "..", "../x", "/x", "z/1", "z/2", "é"]
        for key in keys:
            self.put(key, key.encode())
        for key in keys:
            self.assertEqual(self.get(key), key.encode())
        for operation in ["list_objects", "list_objects_v2"]:
            for query, expected in [
                ({}, sorted(keys, key=str.encode)),
                ({"Delimiter": "/"}, ["..", "../", "/", "a", "a b", "a%20b", "a+b", "a/", "a0", "z/", "é"]),
                ({"Delimiter": "/", "Prefix": "a/"}, ["a/", "a//", "a/b", "a/b/"]),
            ]:
                pages = s3.get_paginator(operation).paginate(Bucket=self.bucket, MaxKeys=1, **query)
                found = [
                    [item["Key"] for item in page.get("Contents", [])]
                    + [item["Prefix"] for item in page.get("CommonPrefixes", [])]
                    for page in pages
                ]
                self.assertEqual(found, [[name] for name in expected])
        listed = s3.list_objects_v2(Bucket=self.bucket, StartAfter="z/1")["Contents"][0]
        self.assertEqual((listed["Key"], listed["Size"], listed["ETag"]), ("z/2", 3, self.call("head_object", "z/2")["ETag"]))

    def test_ranges(self):
        self.put("k", b"0123456789")
        self.put("empty", b"")
        for wanted, body in [("-5", b"56789"), ("5-", b"56789"), ("8-99", b"89"), ("-99", b"0123456789"), ("0-0", b"0")]:
            self.assertEqual(self.get("k", Range=f"bytes={wanted}"), body)
        self.assertEqual(self.call("get_object", "k", Range="bytes=-3")["ContentRange"], "bytes 7-9/10")
        for key, wanted in [("k", "10-"), ("k", "-0"), ("empty", "0-"), ("empty", "-5")]:
            self.refused("InvalidRange", self.get, key, Range=f"bytes={wanted}")
        self.assertEqual(self.get("empty"), b"")

    def test_of_conditional_writers_at_once_exactly_one_wins(self):
        def winners(**condition):
            def attempt(body):
                try:
                    return self.put("k", body, **condition) and body
                except ClientError as error:
                    self.assertEqual(error.response["Error"]["Code"], "PreconditionFailed")

            with ThreadPoolExecutor(6) as pool:
                return list(filter(None, pool.map(attempt, [uuid.uuid4().bytes for _ in range(6)])))

        self.assertEqual(winners(IfNoneMatch="*"), [self.get("k")])
        self.assertEqual(winners(IfMatch=self.call("head_object", "k")["ETag"]), [self.get("k")])

    def test_if_match_is_the_same_with_and_without_quotes(self):
        for form in [str, lambda tag: tag.strip('"')]:
            tag = form(self.put("k", b"one")["ETag"])
            self.assertEqual(self.get("k", IfMatch=tag), b"one")
            self.refused("304", self.get, "k", IfNoneMatch=tag)
            self.put("k", b"two", IfMatch=tag)
            self.refused("PreconditionFailed", self.put, "k", b"three", IfMatch=tag)
            self.refused("PreconditionFailed", self.get, "k", IfMatch=tag)
            self.refused("NoSuchKey", self.put, "none", b"", IfMatch=tag)
        then = self.call("head_object", "k")["LastModified"]
        self.refused("304", self.get, "k", IfModifiedSince=then)
        self.refused("PreconditionFailed", self.get, "k", IfUnmodifiedSince="2001-01-01")

    def test_the_last_upload_of_a_part_counts_and_complete_can_be_repeated(self):
        self.put("source", b"..copied..")
        upload = {"UploadId": self.call("create_multipart_upload", "k", ContentType="a/b")["UploadId"]}

        def part(number, body):
            return {"PartNumber": number, "ETag": self.call("upload_part", "k", PartNumber=number, Body=body, **upload)["ETag"]}

        def complete(*parts):
            return self.call("complete_multipart_upload", "k", MultipartUpload={"Parts": parts}, **upload)["ETag"]

        bodies = [random.Random(1).randbytes(5 << 20), b"second", b"copied"]
        replaced, first, second = part(2, b"replaced"), part(1, bodies[0]), part(2, bodies[1])
        source = {"CopySource": f"{self.bucket}/source", "CopySourceRange": "bytes=2-7"}
        third = {"PartNumber": 7, "ETag": self.call("upload_part_copy", "k", PartNumber=7, **source, **upload)["CopyPartResult"]["ETag"]}
        self.assertEqual([item["Size"] for item in self.call("list_parts", "k", **upload)["Parts"]], [5 << 20, 6, 6])
        self.refused("InvalidPart", complete, first, replaced)
        self.refused("InvalidPartOrder", complete, second, first)
        self.refused("NoSuchKey", self.get, "k")
        tag = hashlib.md5(b"".join(hashlib.md5(body).digest() for body in bodies)).hexdigest()
        self.assertEqual([complete(first, second, third), complete(first, second, third)], [f'"{tag}-3"'] * 2)
        self.assertTrue(self.get("k") == b"".join(bodies))
        self.assertEqual(self.call("head_object", "k")["ContentType"], "a/b")

        upload = {"UploadId": self.call("create_multipart_upload", "k")["UploadId"]}
        self.assertEqual(len(s3.list_multipart_uploads(Bucket=self.bucket)["Uploads"]), 1)
        self.call("abort_multipart_upload", "k", **upload)
        self.refused("NoSuchUpload", part, 1, b"")

    def test_deleting_what_is_not_there_succeeds(self):
        self.put("k", b"")
        self.call("delete_object", "none")
        self.refused("BucketNotEmpty", s3.delete_bucket, Bucket=self.bucket)
        answer = s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": "k"}, {"Key": "none"}]})
        self.assertEqual([item["Key"] for item in answer["Deleted"]], ["k", "none"])
        self.call("delete_object", "k")
        s3.delete_bucket(Bucket=self.bucket)
        self.refused("NoSuchBucket", self.put, "k", b"")

    def test_metadata_copies_and_the_command_line_meet(self):
        self.put("k", b"x", ContentType="text/plain", Metadata={"ward": "7"})
        self.call("copy_object", "same", CopySource=f"{self.bucket}/k")
        self.call("copy_object", "k", CopySource=f"{self.bucket}/k", MetadataDirective="REPLACE", Metadata={"ward": "8"})
        heads = [self.call("head_object", key) for key in ["same", "k"]]
        self.assertEqual([head["Metadata"]["ward"] for head in heads], ["7", "8"])
        self.assertEqual((heads[0]["ContentType"], self.get("k")), ("text/plain", b"x"))
        self.assertEqual(self.call("get_object", "same", ResponseContentType="a/b")["ContentType"], "a/b")
        if IN_FOLDERS:
            ghostor("folder", "create", "by-hand")
            ghostor("folder", "put", "by-hand", "k", "-", given=b"typed")
        else:
            ghostor("put", "by-hand/k", "-", "--meta", "ward=9", "--meta", "no header=\n", given=b"typed")
        self.assertIn("by-hand", [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]])
        self.assertEqual(s3.list_objects_v2(Bucket="by-hand")["Contents"][0]["Size"], 5)
        self.assertEqual(s3.head_object(Bucket="by-hand", Key="k")["Metadata"], {} if IN_FOLDERS else {"ward": "9"})

    def test_only_sigv4_gets_in(self):
        place = {"Bucket": self.bucket, "Key": "k"}
        url = s3.generate_presigned_url("put_object", place)
        urllib.request.urlopen(urllib.request.Request(url, b"presigned", method="PUT"))
        url = s3.generate_presigned_url("get_object", place)
        self.assertEqual(urllib.request.urlopen(url).read(), b"presigned")
        for bad in [url.replace("/k?", "/other?"), client("s3").generate_presigned_url("get_object", place)]:
            with self.assertRaisesRegex(urllib.error.HTTPError, "403"):
                urllib.request.urlopen(bad)
        upload = s3.generate_presigned_url("put_object", {**place, "Key": "mine"})
        theft = urllib.request.Request(upload, b"", {"x-amz-copy-source": f"{self.bucket}/k"}, method="PUT")
        with self.assertRaisesRegex(urllib.error.HTTPError, "403"):
            urllib.request.urlopen(theft)
        # It is refused before the body that it announces has come.
        form = {"content-type": "multipart/form-data; boundary=x", "content-length": "999999999"}
        with self.assertRaisesRegex(urllib.error.HTTPError, "501"):
            urllib.request.urlopen(urllib.request.Request(f"{os.environ['GATEWAY']}/{self.bucket}", b"", form), timeout=60)
        for signature in [UNSIGNED, "s3"]:
            self.refused("AccessDenied", client(signature).get_object, **place)
        stranger = client(aws_access_key_id="access", aws_secret_access_key="guess")
        self.refused("SignatureDoesNotMatch", stranger.get_object, **place)

    def test_what_is_not_implemented_says_so(self):
        self.put("k", b"old")
        for wish in [{"ACL": "public-read"}, {"Tagging": "a=b"}, {"ServerSideEncryption": "AES256"}, {"StorageClass": "GLACIER"}]:
            self.refused("NotImplemented", self.put, "k", b"new", **wish)
        self.refused("NotImplemented", self.get, "k", VersionId="1")
        self.refused("NotImplemented", self.call, "delete_object", "k", IfMatch="abc")
        self.refused("NotImplemented", self.call, "restore_object", "k")

        def add_subresource(request, **_):
            request.url += "?encryption"

        newer = client()
        newer.meta.events.register("before-sign.s3.PutObject", add_subresource)
        self.refused("NotImplemented", newer.put_object, Bucket=self.bucket, Key="k", Body=b"<xml/>")
        self.assertEqual(self.get("k"), b"old")


unittest.main()
