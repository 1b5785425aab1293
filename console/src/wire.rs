//! Arguments come in the query, or if they are lists as JSON. Answers and failures go out as JSON.

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use binom_client::ErrorKind;
use binom_gateway::rules::ChangeError;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Failure> {
        let parsed = serde_urlencoded::from_str(head.uri.query().unwrap_or_default());
        parsed.map(Self).map_err(|error| Failure::bad(error.to_string()))
    }
}

/// A body of up to axum's default limit, which is 2 MB.
pub struct Posted<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Posted<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Result<Self, Failure> {
        let body = Bytes::from_request(request, state).await;
        let body = body.map_err(|refused| Failure(refused.status(), refused.body_text()))?;
        serde_json::from_slice(&body).map(Self).map_err(|error| Failure::bad(error.to_string()))
    }
}

/// The query of a call that takes only a name.
#[derive(Deserialize)]
pub struct Named {
    pub name: String,
}

pub struct Json(pub Value);

impl IntoResponse for Json {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "application/json")], self.0.to_string()).into_response()
    }
}

pub type Answer = Result<Json, Failure>;

/// The answer to a call that has no result to show.
pub fn done<T>(result: binom_client::Result<T>) -> Answer {
    Ok(result.map(|_| Json(Value::Null))?)
}

pub fn milliseconds(time: std::time::SystemTime) -> u64 {
    time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

/// An HTTP status, and a message for the page to show.
pub struct Failure(pub StatusCode, pub String);

impl Failure {
    /// The request is at fault.
    pub fn bad(message: String) -> Self {
        Self(StatusCode::BAD_REQUEST, message)
    }
}

impl From<binom_client::Error> for Failure {
    fn from(error: binom_client::Error) -> Self {
        use ErrorKind::*;
        let status = match error.kind() {
            Invalid | InvalidRange | Input => StatusCode::BAD_REQUEST,
            NoSuchBucket | NoSuchKey | NoSuchVersion | DeleteMarker | NoSuchAccessKey
            | NoSuchNode | NoSuchEncryptionKey => StatusCode::NOT_FOUND,
            BucketExists | BucketNotEmpty | QuotaExceeded | Unsafe | BucketState | OtherKey => {
                StatusCode::CONFLICT
            }
            Locked | CustomerKey => StatusCode::FORBIDDEN,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        match error.kind() {
            MasterKey => Self(status, format!("the console's server lacks a key: {error}")),
            _ => Self(status, error.to_string()),
        }
    }
}

impl From<ChangeError> for Failure {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::Client(error) => error.into(),
            refused => Self::bad(refused.to_string()),
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}
