//! An issuer's keys, and the tokens that they have signed.

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{AlgorithmParameters, Jwk, PublicKeyUse};
use jsonwebtoken::{DecodingKey, Validation};
use serde_json::{Value, json};

/// An issuer's clock may be ahead. There is no such leeway for a token's end.
const EARLY_SECONDS: f64 = 30.0;

#[derive(Default)]
pub struct KeySet(Vec<Jwk>);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    /// The issuer may have a newer one.
    #[error("No key of the issuer has signed the token.")]
    UnknownKey,
    #[error("The token {0}.")]
    Invalid(&'static str),
}

/// The set without its private parts and the keys that verify nothing.
pub fn tidy(json: &str) -> Result<String, String> {
    Ok(json!({"keys": KeySet::parse(json.as_bytes(), true)?.0}).to_string())
}

impl KeySet {
    /// `confidential`: nobody else can read the set, so a shared secret in it proves something.
    pub fn parse(json: &[u8], confidential: bool) -> Result<Self, String> {
        let set: Value = serde_json::from_slice(json).unwrap_or_default();
        let is_usable = |key: &Jwk| {
            key.common.public_key_use != Some(PublicKeyUse::Encryption)
                && (confidential || !matches!(key.algorithm, AlgorithmParameters::OctetKey(_)))
                && DecodingKey::from_jwk(key).is_ok()
        };
        let keys = set["keys"].as_array().ok_or("the JWKS is not JSON with a list of keys")?;
        Ok(Self(keys.iter().filter_map(|key| serde_json::from_value(key.clone()).ok()).filter(is_usable).collect()))
    }

    /// Returns the claims.
    pub fn verify(&self, token: &str, issuer: &str, audiences: &[String]) -> Result<Value, Refusal> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| Refusal::Invalid("is malformed or unsigned"))?;
        if header.crit.is_some() {
            return Err(Refusal::Invalid("has a critical header"));
        }
        let mut rules = Validation::new(header.alg);
        rules.set_issuer(&[issuer]);
        rules.set_audience(audiences);
        (rules.leeway, rules.validate_aud) = (0, !audiences.is_empty());
        rules.set_required_spec_claims(if rules.validate_aud { &["exp", "iss", "aud"] } else { &["exp", "iss"] });

        // The token chooses neither the kind of key nor an algorithm that the key is not for.
        let fits = |key: &&Jwk| {
            header.kid.as_ref().zip(key.common.key_id.as_ref()).is_none_or(|(wanted, own)| wanted == own)
                && key.common.key_algorithm.as_ref().is_none_or(|own| json!(own) == json!(header.alg))
        };
        let keys = self.0.iter().filter(fits).filter_map(|key| DecodingKey::from_jwk(key).ok());
        for key in keys.filter(|key| key.family() == header.alg.family()) {
            let flaw = match jsonwebtoken::decode::<Value>(token, &key, &rules).map_err(|error| error.into_kind()) {
                Ok(data) if is_early(&data.claims) => "is not valid yet",
                Ok(data) => return Ok(data.claims),
                Err(ErrorKind::ExpiredSignature) => "has expired",
                Err(ErrorKind::InvalidIssuer) => "is of another issuer",
                Err(ErrorKind::InvalidAudience) => "is for another audience",
                Err(ErrorKind::MissingRequiredClaim(_)) => "lacks exp, iss or aud",
                Err(_) => continue,
            };
            return Err(Refusal::Invalid(flaw));
        }
        Err(Refusal::UnknownKey)
    }
}

fn is_early(claims: &Value) -> bool {
    let now = jiff::Timestamp::now().as_duration().as_secs_f64();
    claims.get("nbf").is_some_and(|start| start.as_f64().is_none_or(|start| start > now + EARLY_SECONDS))
}
