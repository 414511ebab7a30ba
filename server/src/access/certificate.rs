//! Parses X.509 certificates of any version. `webpki` reads only version 3, and exposes few of its fields.

use std::fmt;

use tokio_rustls::rustls::pki_types::{SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime};
use webpki::RawPublicKeyEntity;
use x509_cert::certificate::{CertificateInner, Raw, TbsCertificateInner};
use x509_cert::der::asn1::{AnyRef, UintRef};
use x509_cert::der::oid::db::{rfc5280, rfc5912, rfc8410};
use x509_cert::der::{Decode, Encode, Reader, SliceReader};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, SubjectAltName};
use x509_cert::name::Name;
use x509_cert::{AlgorithmIdentifier, Version};

/// A name in a message is cut to this many characters, since it comes from an untrusted peer.
const MAX_NAME: usize = 120;

/// Which end of a connection presents a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    Server,
}

impl Side {
    /// The extended key usage for this side, as `openssl` spells it.
    pub fn usage(self) -> &'static str {
        match self {
            Self::Client => "clientAuth",
            Self::Server => "serverAuth",
        }
    }
}

/// A parsed certificate. It displays as its subject, in quotes.
#[derive(Debug)]
pub struct Certificate {
    parsed: CertificateInner<Raw>,
    /// The bytes that the issuer signed.
    signed: Vec<u8>,
    key: SubjectPublicKeyInfoDer<'static>,
}

impl Certificate {
    pub fn parse(der: &[u8]) -> Option<Self> {
        let parsed = CertificateInner::<Raw>::from_der(der).ok()?;
        let signed = SliceReader::new(AnyRef::from_der(der).ok()?.value()).ok()?.tlv_bytes().ok()?.to_vec();
        let key = parsed.tbs_certificate().subject_public_key_info().to_der().ok()?.into();
        Some(Self { parsed, signed, key })
    }

    fn fields(&self) -> &TbsCertificateInner<Raw> {
        self.parsed.tbs_certificate()
    }

    pub fn key(&self) -> &SubjectPublicKeyInfoDer<'static> {
        &self.key
    }

    pub fn issuer(&self) -> &Name {
        self.fields().issuer()
    }

    /// The names that `ADD IDENTITY` can give a role: the URIs among its alternative names, and then its subject. Only a URI
    /// has `://` in it, so neither can pass for the other.
    pub fn identities(&self) -> Vec<String> {
        let names = self.fields().get_extension::<SubjectAltName>().ok().flatten().into_iter().flat_map(|(_, it)| it.0);
        let uris = names.filter_map(|name| match name {
            GeneralName::UniformResourceIdentifier(uri) => Some(uri.to_string()).filter(|uri| uri.contains("://")),
            _ => None,
        });
        uris.chain(Some(self.fields().subject().to_string()).filter(|subject| !subject.contains("://"))).collect()
    }

    pub fn names_as_issuer(&self, other: &Self) -> bool {
        self.issuer() == other.fields().subject()
    }

    pub fn is_self_issued(&self) -> bool {
        self.names_as_issuer(self)
    }

    /// Whether the certificate is of version 1, which has no extensions.
    pub fn is_v1(&self) -> bool {
        self.fields().version() == Version::V1 && self.fields().extensions().is_none()
    }

    /// Whether the certificate may sign others. One without basic constraints may if it is self-issued, as roots of
    /// version 1 are.
    pub fn is_authority(&self) -> bool {
        match self.fields().get_extension::<BasicConstraints>() {
            Ok(Some((_, constraints))) => constraints.ca,
            Ok(None) => self.is_self_issued(),
            Err(_) => false,
        }
    }

    /// Whether the extended key usage, if there is one, includes this side.
    pub fn is_for(&self, side: Side) -> bool {
        let wanted = if side == Side::Client { rfc5280::ID_KP_CLIENT_AUTH } else { rfc5280::ID_KP_SERVER_AUTH };
        let usages = self.fields().get_extension::<ExtendedKeyUsage>();
        usages.is_ok_and(|usages| usages.is_none_or(|(_, usages)| usages.0.contains(&wanted)))
    }

    /// Checks the validity period. The error completes the sentence "it ...".
    pub fn check_dates(&self, now: UnixTime) -> Result<(), String> {
        let (from, until) = (self.fields().validity().not_before, self.fields().validity().not_after);
        if now.as_secs() > until.to_unix_duration().as_secs() {
            Err(format!("expired at {until}"))
        } else if now.as_secs() < from.to_unix_duration().as_secs() {
            Err(format!("is not valid before {from}, by this machine's clock"))
        } else {
            Ok(())
        }
    }

    /// Whether the key is of a kind and size whose signatures can be verified.
    pub fn has_usable_key(&self) -> bool {
        let key = self.fields().subject_public_key_info();
        let curve = || key.algorithm.parameters.as_ref()?.decode_as().ok();
        match key.algorithm.oid {
            rfc5912::RSA_ENCRYPTION => {
                Vec::<UintRef<'_>>::from_der(key.subject_public_key.raw_bytes()).is_ok_and(|parts| {
                    parts.first().is_some_and(|modulus| (256..=1024).contains(&modulus.as_bytes().len()))
                })
            }
            rfc5912::ID_EC_PUBLIC_KEY => matches!(curve(), Some(rfc5912::SECP_256_R_1 | rfc5912::SECP_384_R_1)),
            other => other == rfc8410::ID_ED_25519,
        }
    }

    /// The `algorithms` that match the certificate's signature algorithm. There is none for SHA-1 or MD5.
    pub fn signature_algorithms<'a>(
        &self,
        algorithms: &[&'a dyn SignatureVerificationAlgorithm],
    ) -> Vec<&'a dyn SignatureVerificationAlgorithm> {
        let contents = |id: &AlgorithmIdentifier| Some(AnyRef::from_der(&id.to_der().ok()?).ok()?.value().to_vec());
        let claimed = self.parsed.signature_algorithm();
        let claimed = contents(claimed).filter(|_| claimed == self.fields().signature());
        algorithms.iter().copied().filter(|it| claimed.as_deref() == Some(it.signature_alg_id().as_ref())).collect()
    }

    pub fn is_signed_by(&self, issuer: &Self, algorithms: &[&dyn SignatureVerificationAlgorithm]) -> bool {
        let signature = self.parsed.signature().as_bytes().unwrap_or_default();
        self.names_as_issuer(issuer)
            && issuer.has_signed(&self.signed, signature, &self.signature_algorithms(algorithms))
    }

    /// Whether the certificate's key made this signature, by any of the algorithms.
    pub fn has_signed(
        &self,
        message: &[u8],
        signature: &[u8],
        algorithms: &[&dyn SignatureVerificationAlgorithm],
    ) -> bool {
        RawPublicKeyEntity::try_from(&self.key)
            .is_ok_and(|key| algorithms.iter().any(|&it| key.verify_signature(it, message, signature).is_ok()))
    }
}

impl fmt::Display for Certificate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&quoted(self.fields().subject()))
    }
}

/// A name, made safe for a line of the log.
pub fn quoted(name: &Name) -> String {
    format!("{:?}", name.to_string().chars().take(MAX_NAME).collect::<String>())
}
