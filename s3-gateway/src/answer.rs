//! What happens to every request before `s3s` gets it, and to every answer after.

use hyper::Request;
use hyper::body::{Body, Incoming};
use hyper::header::{CONNECTION, HeaderValue};
use s3s::service::S3Service;
use s3s::{HttpError, HttpResponse, s3_error};

use crate::{access, query};

#[derive(Clone)]
pub struct RequestId(pub String);

pub async fn answer(
    service: S3Service,
    mut request: Request<Incoming>,
) -> Result<HttpResponse, HttpError> {
    let (has_body, id) =
        (!request.body().is_end_stream(), format!("{:016X}", rand::random::<u64>()));
    request.extensions_mut().insert(RequestId(id.clone()));
    let admitted = match access::is_form(&request) {
        true => Err(s3_error!(NotImplemented, "this gateway takes no uploads from forms")),
        false => query::copy_to_headers(&mut request),
    };
    let mut response = match admitted {
        Ok(()) => service.call(request.map(s3s::Body::from)).await?,
        Err(refusal) => refusal.to_http_response().map_err(|error| HttpError::new(error.into()))?,
    };
    if !response.status().is_success() {
        name_in_error(response.body_mut(), &id);
        // The body may be unread, which ends the connection. A client that is not told would use it again.
        if has_body {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
    }
    if let Ok(id) = id.try_into() {
        response.headers_mut().insert("x-amz-request-id", id);
    }
    Ok(response)
}

/// `s3s` makes many errors itself, and shows them only as XML.
fn name_in_error(body: &mut s3s::Body, id: &str) {
    let xml = body.bytes().unwrap_or_default();
    if let Some(start) = xml.strip_suffix(b"</Error>") {
        *body = [start, format!("<RequestId>{id}</RequestId></Error>").as_bytes()].concat().into();
    }
}
