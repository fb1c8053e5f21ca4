//! Quotas by calendar month.

use std::convert::identity;

use serde_json::json;

use super::traffic::standing;
use crate::harness::{StoreKind, on_both_stores};
use crate::lifecycle::support::{Scene, unix};

on_both_stores!(a_monthly_quota_starts_afresh_on_the_first);

async fn a_monthly_quota_starts_afresh_on_the_first(store: StoreKind) {
    let scene = Scene::fleet(store, identity).await;
    let quota = |max| json!({"max": max, "window": "calendar month"});
    let (key, other) = (scene.limited(5, "calendar month").await, scene.reader(json!({})).await);
    let tenant = scene.operator("PATCH", &format!("/operator/tenants/{}", scene.acme.id));
    tenant.json(json!({"rate_limits": {"read": quota(8)}})).await.expect(200);
    scene.clock.set("2032-02-01T00:00:00Z");

    assert_eq!(standing(&scene.read(&key).await), [5, 4, unix("2032-03-01T00:00:00Z")]);
    scene.clock.set("2032-02-29T23:59:59Z");
    assert_eq!(scene.admits(&key, 9).await, 4);
    assert_eq!(scene.admits(&other, 9).await, 3);
    let spent = |class, max| json!([{"class": class, "max": max, "window": "calendar month", "used": max, "resets_at": "2032-03-01T00:00:00Z"}]);
    assert_eq!(scene.usage(&key, "").await["limits"], spent(None, 5));
    assert_eq!(
        scene.as_admin("GET", "/v1/keys/usage").await.expect(200)["limits"],
        spent(Some("read"), 8)
    );

    scene.clock.advance(1);
    assert_eq!(scene.admits(&key, 9).await, 5);
    assert_eq!(scene.show(&key).await["rate_limit"], quota(5));
}

#[tokio::test]
async fn a_window_of_a_day_or_more_takes_up_to_a_billion() {
    let scene = Scene::start(StoreKind::Embedded).await;

    for window in ["1 day", "calendar month"] {
        let key = scene.limited(1_000_000_000, window).await;
        assert_eq!(standing(&scene.read(&key).await)[..2], [1_000_000_000, 999_999_999]);
    }
    for (max, window, advice) in [
        (100_001, "23 hours", "a day or more"),
        (1_000_000_001, "1 day", "1000000000"),
        (1, "1 month", "calendar month"),
    ] {
        scene
            .assert_invalid(
                json!({"role": "ingest", "rate_limit": {"max": max, "window": window}}),
                advice,
            )
            .await;
    }
}
