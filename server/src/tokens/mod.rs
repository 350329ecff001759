//! Tokens: how they are paid for, and how they are spent. Each way to pay is one file in `tills/`.

mod issuer;
mod spending;
mod tills;

pub use issuer::Issuer;
pub use spending::{GenuineTokens, Spending};
pub use tills::{Member, Tills};
