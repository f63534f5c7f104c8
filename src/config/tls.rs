//! The `tls` section: the certificate that the gateway serves.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::field::ConfigField;

pub fn read(tls: &ConfigField<'_>) -> Option<Arc<ServerConfig>> {
    let (chain, key) = tls.section(|section| {
        let chain = section.require("cert_file").and_then(|f| chain(&f));
        (chain, section.require("key_file").and_then(|f| key(&f)))
    });
    let (chain, key) = (chain?, key?);
    let config = ServerConfig::builder_with_provider(crate::http_client::tls_provider())
        .with_safe_default_protocol_versions()
        .and_then(|config| config.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| format!("the key and the certificate don't work together: {error}"));
    let mut config = tls.check(config)?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Some(config.into())
}

fn chain(field: &ConfigField<'_>) -> Option<Vec<CertificateDer<'static>>> {
    let pem = field.read_file("PEM certificates")?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    field.check(chain.ok_or("holds no certificate in PEM format"))
}

fn key(field: &ConfigField<'_>) -> Option<PrivateKeyDer<'static>> {
    let key = PrivateKeyDer::from_pem_slice(field.read_file("a PEM private key")?.as_bytes());
    field.check(key.map_err(|_| "holds no unencrypted private key in PEM format"))
}
